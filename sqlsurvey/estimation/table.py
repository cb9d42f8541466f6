"""Assemble the statistics' figures into the one long table of a result."""

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, quotient
from sqlsurvey.estimation.figures import Figures
from sqlsurvey.estimation.options import Settings
from sqlsurvey.estimation.run import Outcome
from sqlsurvey.inference import p_value, t_quantile
from sqlsurvey.statistics.base import Note

LABELS = ("variable", "statistic", "level", "q")
_FIGURES = ("estimate", "se", "cv", "ci_low", "ci_high", "moe", "df", "t", "p", "deff", "deft")
_ORDER = (*LABELS, *_FIGURES, "n", "n_level", "weighted_n", "note")
_TAKEN = {*_ORDER, "term", "label", "flag", "n_effective"}


def key_names(names: Sequence[str], taken: Collection[str] = _TAKEN) -> list[str]:
    """The `by` columns' names in a result, where SQL would not tell `N` from `n`."""
    found: list[str] = []
    for position, name in enumerate(names):
        others = {other.lower() for other in (*found, *names[position + 1 :])}
        if name.lower() in taken:
            name += "_by"
            while name.lower() in others:
                name += "_by"
        found.append(name)
    return found


def assemble(outcome: Outcome, settings: Settings) -> pa.Table:
    order = outcome.order
    tested = settings.test_values([figures.label for figures in outcome.figures])
    parts = [_columns(figures, settings, tested) for figures in outcome.figures]
    table = pa.concat_tables(parts, promote_options="default").take(order)
    domains = np.concatenate([figures.domain for figures in outcome.figures])[order]
    keys = [column.take(domains) for column in outcome.keys.columns]
    # A quantile that only HAVING uses brings no column q.
    unused = ["q"] if "q" in table.column_names and 0 < len(table) == table["q"].null_count else []
    names = [name for name in _ORDER if name in table.column_names and name not in unused]
    return pa.table(
        [*keys, *table.select(names).columns], [*key_names(outcome.keys.column_names), *names]
    )


def components(found: Sequence[Figures], labels: pa.Table, order: Ints) -> pa.Table:
    """Each row's labels, once for each stage, with that stage's variance."""
    variances = np.concatenate([figures.components for figures in found], axis=1)[:, order]
    stages, rows = variances.shape
    names = key_names(labels.column_names, ("stage", "variance"))
    return pa.table(
        [
            *labels.take(np.repeat(np.arange(rows), stages)).columns,
            pa.array(np.tile(np.arange(1, stages + 1), rows)),
            _nullable(variances.T.ravel()),
        ],
        [*names, "stage", "variance"],
    )


def _nullable(values: Floats) -> pa.Array:
    return pa.array(values + 0.0, pa.float64(), mask=np.isnan(values))


def _columns(figures: Figures, settings: Settings, tested: dict[str, float]) -> pa.Table:
    estimate, se, size = figures.estimate, figures.se, len(figures.estimate)
    numbers = {
        "estimate": estimate,
        "se": se,
        "cv": quotient(se, estimate),
        "ci_low": figures.low,
        "ci_high": figures.high,
        "moe": t_quantile(figures.df, settings.confidence) * se,
        "df": figures.df,
        "deff": figures.deff,
        "deft": np.sqrt(figures.deff),
        "weighted_n": figures.weighted_n,
    }
    notes = [*figures.notes, ((estimate == 0) & ~np.isnan(se), "the estimate is 0, so no cv")]
    if settings.test_value is not None:
        t = quotient(estimate - tested.get(figures.label, np.nan), se)
        numbers |= {"t": t, "p": p_value(t, figures.df)}
        notes.append(((se == 0) & (figures.label in tested), "se is 0, so no test"))
    return pa.table(
        {
            "variable": pa.repeat(figures.label, size),
            "statistic": pa.repeat(figures.name, size),
            **{name: _nullable(values) for name, values in numbers.items()},
            "n": _nullable(figures.n).cast(pa.int64()),
            "note": _notes(notes, size),
            **figures.columns,
        }
    )


def _notes(notes: Sequence[Note], size: int) -> pa.Array:
    """Each row's notes as one text. Few combinations occur, however many rows there are."""
    notes = [note for note in notes if note[0].any()]
    bits = np.zeros(size, np.int64)
    for position, (mask, _) in enumerate(notes):
        bits |= mask.astype(np.int64) << position
    combinations, rows = np.unique(bits, return_inverse=True)
    texts = [
        "; ".join(text for position, (_, text) in enumerate(notes) if found >> position & 1) or None
        for found in combinations.tolist()
    ]
    return pa.array(texts, pa.string()).take(rows)
