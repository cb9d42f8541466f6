"""Give every imputation the same rows, though a domain or a level may occur in only some."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.arrays import Ints, distinct, ints
from sqlsurvey.basics.matching import merged_order, python_values
from sqlsurvey.core.fit import Variance
from sqlsurvey.core.scores import Matrix
from sqlsurvey.estimation.domains import DomainKeys
from sqlsurvey.estimation.estimated import Estimated

MEASURED = frozenset({"n_level", "std", "q1", "q3"})
"""The columns of a fit that hold figures. Its others say which estimate a row is."""
_Label = tuple[Any, ...]


def common_domains(copies: Sequence[DomainKeys]) -> list[DomainKeys]:
    """Every domain of any imputation, once for each, with `places` saying where its own are."""
    first = copies[0]
    if not first.values or all(copy.shown.equals(first.shown) for copy in copies):
        return list(copies)
    shown = pa.concat_tables([copy.shown for copy in copies], promote_options="permissive")
    values = [
        pa.concat_tables([pa.table([v], ["v"]) for v in same], promote_options="permissive")["v"]
        for same in zip(*(copy.values for copy in copies), strict=True)
    ]
    mask = ints(shown.columns[-1]) if shown.num_columns > len(values) else 0
    ranks = []
    for place, (column, order) in enumerate(zip(values, first.orders, strict=True)):
        declared = {value: number for number, value in enumerate(order or ())}
        codes = [
            np.zeros(len(column), int) + (mask >> (len(values) - 1 - place) & 1),
            np.array([declared.get(value, len(declared)) for value in python_values(column)]),
            *(ints(pc.rank(one, tiebreaker="dense")) for one in (column, shown.column(place))),
        ]
        ranks.append(distinct(codes, len(column))[1])
    examples, numbers = distinct(ranks, shown.num_rows)
    common = DomainKeys(
        shown.take(examples),
        [column.take(examples).combine_chunks() for column in values],
        (),
        first.orders,
        [rank[examples] for rank in ranks],
        np.concatenate([copy.set_numbers for copy in copies])[examples],
    )
    own = np.split(numbers, np.cumsum([copy.count for copy in copies])[:-1])
    return [
        replace(common, places=[found[places] for places in copy.places])
        for copy, found in zip(copies, own, strict=True)
    ]


def aligned(
    copies: Sequence[Estimated], own: Sequence[DomainKeys], common: Sequence[DomainKeys]
) -> list[Estimated]:
    """One statistic in each imputation, with a row for whatever any of them has."""
    rows: list[dict[tuple[int, _Label, int], int]] = []
    labels = []
    for copy, before, after in zip(copies, own, common, strict=True):
        renumbered = np.empty(before.count, np.int64)
        renumbered[np.concatenate(before.places)] = np.concatenate(after.places)
        fit, seen = copy.fit, defaultdict[object, int](int)
        named = {**fit.keys, **{n: c for n, c in fit.columns.items() if n not in MEASURED}}
        texts = list(zip(*map(python_values, named.values()), strict=True)) or [()] * len(fit)
        rows.append({})
        for row, key in enumerate(zip(renumbered[fit.domain_numbers].tolist(), texts, strict=True)):
            seen[key] += 1  # Contrasts may have no names.
            rows[-1][*key, seen[key]] = row
        labels.append(list(dict.fromkeys(texts)))
    every = list(rows[0])
    if any(list(found) != every for found in rows):
        places = {label: place for place, label in enumerate(merged_order(labels))}
        every = sorted({key for found in rows for key in found}, key=lambda k: (k[0], places[k[1]]))
        if "level" in copies[0].fit.columns and "term" not in copies[0].fit.columns:
            domains = dict.fromkeys(domain for domain, *_ in every)
            every = [(domain, label, 1) for domain in domains for label in places]
    domains_of_rows = np.array([domain for domain, *_ in every], np.int64)
    filled = []
    for copy, found in zip(copies, rows, strict=True):
        in_domain = {domain: row for (domain, *_), row in found.items()}
        taken = np.array([found.get(key, -1) for key in every], np.int64)
        beside = np.array([found.get(key, in_domain.get(key[0], -1)) for key in every], np.int64)
        filled.append(_filled(copy, taken, beside, domains_of_rows, [key[1] for key in every]))
    return filled


def _filled(
    copy: Estimated, taken: Ints, beside: Ints, domains: Ints, labels: Sequence[_Label]
) -> Estimated:
    """An imputation's rows by position, where -1 is one that it lacks.

    `beside` is the same, but with another row of the same domain for a level that is lacking.
    """
    fit, variance = copy.fit, copy.variance
    if np.array_equal(taken, np.arange(len(fit))):
        fit = replace(fit, domains=domains)
    else:
        rows, siblings = _picking(taken, len(fit)), _picking(beside, len(fit))
        size = fit.size.combined(siblings)
        is_zero = fit.is_total | (("n_level" in fit.columns) & (size.n > 0))
        unknown = np.where((taken >= 0) | is_zero, 1, np.nan)
        lacking = {"an imputation has no such rows": np.isnan(unknown)}
        named = [*fit.keys, *(name for name in fit.columns if name not in MEASURED)]
        columns = {**fit.keys, **fit.columns}
        for name, column in columns.items():
            if name in MEASURED:
                column = column.take(pa.array(taken, mask=taken < 0))
                columns[name] = column.fill_null(0) if name == "n_level" else column
            else:
                columns[name] = pa.array([one[named.index(name)] for one in labels], column.type)
        moments = fit.moments
        fit = replace(
            fit,
            estimates=fit.estimates.combined(rows) * unknown,
            size=size,
            domains=domains,
            columns={name: columns[name] for name in fit.columns},
            keys={name: columns[name] for name in fit.keys},
            notes={text: rows @ mask > 0 for text, mask in fit.notes.items()} | lacking,
            moments=moments
            and replace(moments, total=rows @ moments.total, squares=rows @ moments.squares),
            row_variance=rows @ fit.variance_of_a_row,
        )
        variance = Variance(
            (rows @ variance.components.T).T * unknown,
            np.where(beside >= 0, siblings @ variance.df, variance.df.max(initial=0)),
            rows @ variance.noise,
            {text: rows @ mask > 0 for text, mask in variance.notes.items()},
        )
        copy = replace(copy, counted=None if copy.counted is None else (rows @ copy.counted.T).T)
    # A total over no rows is 0 in this imputation, and without error.
    is_empty = (fit.size.n == 0) & (fit.estimates.values == 0)
    variance = replace(variance, components=np.where(is_empty, 0, variance.components))
    return replace(copy, fit=fit, variance=variance)


def _picking(rows: Ints, count: int) -> Matrix:
    """The matrix that takes some rows of `count`, and gives 0 for -1."""
    present = np.flatnonzero(rows >= 0)
    return Matrix((np.ones(len(present)), (present, rows[present])), (len(rows), count))
