"""Pool the imputations' estimates, after giving every imputation the same domains and rows.

A domain or a level may occur in only some imputations. A row that an imputation lacks is 0 there
if the row is a total, or the share of a level in a domain that has other levels. Any other absent
row is unknown.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.arrays import Ints, distinct, floats, ints, quotient
from sqlsurvey.basics.matching import merged_order, python_values, spelling
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.fit import Fit, SampleSize, ScoreMoments, Variance
from sqlsurvey.core.groups import Levels
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.scores import Matrix, Scores
from sqlsurvey.errors import DataError
from sqlsurvey.estimation.domains import DomainKeys
from sqlsurvey.estimation.estimated import Estimated
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.inference.rubin import any_notes, pooled_variance
from sqlsurvey.inference.table import nullable


def derived(origin: Origin, work: Callable[[Origin], Origin]) -> Origin:
    """Apply `work` to an origin, or to each of its imputations and then pool the results."""
    if not origin.imputations:
        return work(origin)
    return pooled(origin.dataset, [work(copy) for copy in origin.copies()])


def pooled(dataset: Dataset, copies: Sequence[Origin]) -> Origin:
    """The pooled rows, in order by domain, given the same plan's rows in each imputation."""
    levels = common_levels([copy.levels for copy in copies])
    before = [copy.keys for copy in copies]
    keys = common_domains(before)
    estimated = [
        _pooled(aligned(same, before, keys, levels), dataset.sampling_variances)
        for same in zip(*(copy.estimated for copy in copies), strict=True)
    ]
    order = np.argsort(np.concatenate([one.fit.domain_numbers for one in estimated]), kind="stable")
    sql = copies[0].sql
    if copies[1].sql is not sql:  # They did not share their scans.
        sql = "\n\n".join(f"-- Imputation {n}\n{copy.sql}" for n, copy in enumerate(copies, 1))
    own = [
        replace(copy, keys=found, estimated=()) for copy, found in zip(copies, keys, strict=True)
    ]
    return Origin(dataset, copies[0].plan, keys[0], estimated, order, levels, sql, own)


@np.errstate(over="ignore", invalid="ignore")
def _pooled(copies: Sequence[Estimated], sampling_variances: int) -> Estimated:
    fits = [copy.fit for copy in copies]
    first, each = fits[0], np.array([fit.estimates.values for fit in fits])
    # Where they are all the same, their mean must be that very number.
    values, size = each[0] + (each - each[0]).mean(axis=0), len(first)
    n, weighted_n = np.mean([[fit.size.n, fit.size.weighted_n] for fit in fits], axis=0)
    columns = dict(first.columns)
    for name in MEASURED & columns.keys():
        mean = np.mean([floats(fit.columns[name], np.nan) for fit in fits], axis=0)
        columns[name] = pa.array(np.rint(mean).astype(int)) if name in _COUNTS else nullable(mean)
    moments = [fit.moments for fit in fits if fit.moments]
    fit = replace(
        first,
        estimates=Linearized(values, Scores(size), np.zeros((size, 0)), np.abs(values)),
        size=SampleSize(np.floor(n + 0.5), weighted_n, Scores(size)),
        columns=columns,
        notes=any_notes([fit.notes for fit in fits]),
        moments=_mean_moments(moments) if moments else None,
        variance=None,
        limits=None,
        remarks=tuple(
            r if all(r in f.remarks for f in fits) else f"{r} (first imputation)"
            for r in first.remarks
        ),
        # The mean of p(1 − p) and the variance of p add up to the pooled p(1 − p).
        row_variance=np.mean([fit.variance_of_a_row for fit in fits], axis=0) + each.var(axis=0),
    )
    counted = [copy.counted for copy in copies if copy.counted is not None]
    return replace(
        copies[0],
        fit=fit,
        variance=pooled_variance(each, [copy.variance for copy in copies[:sampling_variances]]),
        counted=np.mean(counted, axis=0) if len(counted) == len(copies) else None,
        imputations=copies,
    )


def _mean_moments(moments: Sequence[ScoreMoments]) -> ScoreMoments:
    parts = zip(*(vars(one).values() for one in moments), strict=True)
    return ScoreMoments(*(np.mean(part, axis=0) for part in parts))


_COUNTS = ("n_level", "at_risk", "events")
MEASURED = frozenset({*_COUNTS, "std", "q1", "q3"})
"""The columns of a fit that hold figures. Its others say which estimate a row is."""
_Labels = tuple[Any, ...]


class _Row(NamedTuple):
    """The key that matches an estimate across imputations."""

    domain: int
    """The domain's position among the domains of all the imputations."""
    labels: _Labels
    """The values that tell one domain's estimates apart, such as `level` or `term`."""
    repeat: int = 0
    """How many earlier rows have this domain and these labels. Contrasts may have no labels."""


def aligned(
    copies: Sequence[Estimated],
    own: Sequence[DomainKeys],
    common: Sequence[DomainKeys],
    levels: Mapping[str, Levels],
) -> list[Estimated]:
    """One statistic in each imputation, with a row for every estimate that any imputation has.

    Args:
        own: Each imputation's own domains.
        common: For each imputation, the domains of all, as `common_domains` gives them.
        levels: The levels of the columns that have labels or a declared order, by name.
    """
    rows = [_rows(copy.fit, *keys) for copy, *keys in zip(copies, own, common, strict=True)]
    are_shares = "n_level" in copies[0].fit.columns and bool(_label_columns(copies[0].fit))
    every = _union(rows, are_shares, levels.get(copies[0].statistic.label))
    filled = [_filled(copy, found, every) for copy, found in zip(copies, rows, strict=True)]
    return _with_empty_rows_settled(filled)


def _label_columns(fit: Fit) -> dict[str, pa.Array]:
    return {**fit.keys, **{name: c for name, c in fit.columns.items() if name not in MEASURED}}


def _rows(fit: Fit, own: DomainKeys, common: DomainKeys) -> list[_Row]:
    renumbered = np.empty(own.count, np.int64)
    renumbered[np.concatenate(own.places)] = np.concatenate(common.places)
    columns = [python_values(column) for column in _label_columns(fit).values()]
    rows, seen = [], Counter[_Row]()
    for number, domain in enumerate(renumbered[fit.domain_numbers].tolist()):
        row = _Row(domain, tuple(column[number] for column in columns))
        rows.append(row._replace(repeat=seen[row]))
        seen[row] += 1
    return rows


def _union(copies: Sequence[list[_Row]], are_shares: bool, known: Levels | None) -> list[_Row]:
    """The rows of all the imputations, by domain. For shares, each domain has every level."""
    if all(rows == copies[0] for rows in copies):
        return copies[0]
    found = {row for rows in copies for row in rows}
    labels = merged_order([list(dict.fromkeys(row.labels for row in rows)) for rows in copies])
    if are_shares:
        # No imputation says which of two levels comes first, if none has both.
        names = [*map(spelling, python_values(known.labels))] if known else []
        declared = {name: place for place, name in enumerate(names)}
        labels.sort(key=lambda one: (declared.get(one[0], 0), *map(_numbers_first, one)))
        return [_Row(d, one) for d in sorted({row.domain for row in found}) for one in labels]
    places = {one: place for place, one in enumerate(labels)}
    return sorted(found, key=lambda row: (row.domain, places[row.labels], row.repeat))


def _numbers_first(label: object) -> tuple[float, str]:
    try:
        return float(str(label)), ""
    except ValueError:
        return np.inf, str(label)


def _filled(copy: Estimated, own: list[_Row], every: list[_Row]) -> Estimated:
    """Extend an imputation's estimates from its rows `own` to the rows `every`."""
    fit = copy.fit
    domains = np.array([row.domain for row in every], np.int64)
    if own == every:
        return replace(copy, fit=replace(fit, domains=domains))

    # Where each row is in this imputation, or -1. A level that it lacks takes its sample size
    # from another row of its domain.
    places = {row: place for place, row in enumerate(own)}
    in_domain = {row.domain: place for place, row in enumerate(own)}
    taken = np.array([places.get(row, -1) for row in every], np.int64)
    beside = np.where(taken >= 0, taken, [in_domain.get(row.domain, -1) for row in every])
    rows, neighbours = _picking(taken, len(own)), _picking(beside, len(own))

    has_other_shares = neighbours @ np.isfinite(fit.estimates.values) > 0
    is_known = (taken >= 0) | fit.is_total | (has_other_shares & ("n_level" in fit.columns))
    one_or_nan = np.where(is_known, 1, np.nan)
    variance = Variance(
        (rows @ copy.variance.components.T).T * one_or_nan,
        neighbours @ copy.variance.df,
        rows @ copy.variance.noise,
        neighbours @ copy.variance.census > 0,
        {note: rows @ mask > 0 for note, mask in copy.variance.notes.items()},
    )
    columns, moments = _columns(fit, taken, every), fit.moments
    notes = {note: rows @ mask > 0 for note, mask in fit.notes.items()}
    fit = replace(
        fit,
        estimates=fit.estimates.combined(rows) * one_or_nan,
        size=fit.size.combined(neighbours),
        domains=domains,
        columns={name: columns[name] for name in fit.columns},
        keys={name: columns[name] for name in fit.keys},
        notes=notes | {Note.NOT_IN_IMPUTATION: ~is_known},
        moments=moments
        and replace(moments, total=rows @ moments.total, squares=rows @ moments.squares),
        variance=fit.variance and variance,
        limits=None,
        row_variance=rows @ fit.variance_of_a_row,
        trials=None if fit.trials is None else rows @ fit.trials,
    )
    counted = None if copy.counted is None else (rows @ copy.counted.T).T
    return replace(copy, fit=fit, variance=variance, counted=counted)


def _picking(rows: Ints, count: int) -> Matrix:
    """The matrix that takes some rows of `count`, and gives 0 for -1."""
    present = np.flatnonzero(rows >= 0)
    return Matrix((np.ones(len(present)), (present, rows[present])), (len(rows), count))


def _columns(fit: Fit, taken: Ints, every: Sequence[_Row]) -> dict[str, pa.Array]:
    """A fit's keys and further columns, for all the rows."""
    found = {
        name: pa.array([row.labels[place] for row in every], column.type)
        for place, (name, column) in enumerate(_label_columns(fit).items())
    }
    for name in MEASURED & fit.columns.keys():
        column = fit.columns[name].take(pa.array(taken, mask=taken < 0))
        found[name] = column.fill_null(0) if name == "n_level" else column
    return found


def _with_empty_rows_settled(copies: Sequence[Estimated]) -> list[Estimated]:
    """Give a variance to the estimates that rest on no rows here, but on some in other imputations.

    A total over no rows is 0 without error, and takes the others' degrees of freedom.
    """
    has_rows = np.array([copy.fit.size.n > 0 for copy in copies])
    degrees = np.where(has_rows, [copy.variance.df for copy in copies], 0)
    others_df = quotient(degrees.sum(axis=0), has_rows.sum(axis=0))
    settled = []
    for copy, is_empty in zip(copies, ~has_rows & has_rows.any(axis=0), strict=True):
        is_zero = is_empty & (copy.fit.estimates.values == 0)
        variance = replace(
            copy.variance,
            components=np.where(is_zero, 0, copy.variance.components),
            df=np.where(is_empty, others_df, copy.variance.df),
        )
        settled.append(replace(copy, variance=variance))
    return settled


def common_domains(copies: Sequence[DomainKeys]) -> list[DomainKeys]:
    """For each imputation, the union of all their domains, with `places` locating its own."""
    first = copies[0]
    if not first.values or all(copy.shown.equals(first.shown) for copy in copies):
        return list(copies)
    every = _end_to_end(copies)
    ranks = [_ranks(every, place) for place in range(len(every.values))]
    examples, numbers = distinct(ranks, every.count)
    common = replace(
        every,
        shown=every.shown.take(examples),
        values=[column.take(examples) for column in every.values],
        ranks=[rank[examples] for rank in ranks],
        set_numbers=every.set_numbers[examples],
    )
    own = np.split(numbers, np.cumsum([copy.count for copy in copies])[:-1])
    return [
        replace(common, places=[found[places] for places in copy.places])
        for copy, found in zip(copies, own, strict=True)
    ]


def _end_to_end(copies: Sequence[DomainKeys]) -> DomainKeys:
    """One imputation's domains after another's, with the repeats, and not yet ranked."""
    names = [str(place) for place in range(len(copies[0].values))]
    # One imputation may have whole numbers where another has fractions.
    shown, values = (
        pa.concat_tables(tables, promote_options="permissive")
        for tables in ([c.shown for c in copies], [pa.table(c.values, names) for c in copies])
    )
    columns = [column.combine_chunks() for column in values.columns]
    set_numbers = np.concatenate([copy.set_numbers for copy in copies])
    return DomainKeys(shown, columns, (), copies[0].orders, (), set_numbers)


def _ranks(keys: DomainKeys, place: int) -> Ints:
    """Numbers that sort by one `by` column: its declared order, its values, and subtotals last."""
    column, count = keys.values[place], len(keys.values)
    has_sets = keys.shown.num_columns > count
    grouping = ints(keys.shown.columns[-1]) if has_sets else np.zeros(keys.count, np.int64)
    is_subtotal = grouping >> (count - 1 - place) & 1
    codes = _sorting(column, keys.shown.column(place), keys.orders[place])
    return distinct([is_subtotal, *codes], keys.count)[1]


def _sorting(
    values: pa.Array, labels: pa.Array | pa.ChunkedArray, order: Sequence[Any] | None
) -> list[Ints]:
    """The sort keys: the declared order, the values, and then their spellings."""
    declared = {value: number for number, value in enumerate(order or ())}
    in_order = np.array([declared.get(one, len(declared)) for one in python_values(values)], int)
    return [in_order, *(ints(pc.rank(one, tiebreaker="dense")) for one in (values, labels))]


def common_levels(copies: Sequence[Mapping[str, Levels]]) -> dict[str, Levels]:
    """Every level of any imputation, of the columns that have labels or a declared order."""
    found = {}
    for name in dict.fromkeys(name for copy in copies for name in copy):
        each = [copy[name] for copy in copies if name in copy]
        if len(each) < len(copies) or not _agree(each):
            raise DataError(
                f"The imputations of {name} differ in their value labels, spelling or declared "
                "order, so one level would go by two names. Make them alike in the source."
            )
        tables = [pa.table([one.values, one.labels], ["values", "labels"]) for one in each]
        every = pa.concat_tables(tables, promote_options="permissive")
        values, labels = (column.combine_chunks() for column in every.columns)
        order = each[0].order
        examples, codes = distinct(_sorting(values, labels, order), len(values))
        found[name] = Levels(values.take(examples), labels.take(examples), codes, order)
    return found


def _agree(copies: Sequence[Levels]) -> bool:
    """False if two imputations share a value but none of that value's labels."""
    shared: dict[Any, set[Any]] = {}
    for levels in copies:
        names = defaultdict(set)
        for value, label in zip(*map(python_values, (levels.values, levels.labels)), strict=True):
            names[value].add(label)
        shared |= {value: own & shared.get(value, own) for value, own in names.items()}
    return all(shared.values())
