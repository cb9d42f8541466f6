"""Give every imputation the same rows, though a domain or a level may occur in only some.

A row that an imputation lacks is 0 there if it is a total, or the share of a level in a domain
that has other levels. Anything else is unknown.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Ints, quotient
from sqlsurvey.basics.matching import merged_order, python_values, spelling
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.fit import Fit, Variance
from sqlsurvey.core.groups import Levels
from sqlsurvey.core.scores import Matrix
from sqlsurvey.estimation.domains import DomainKeys
from sqlsurvey.estimation.estimated import Estimated

MEASURED = frozenset({"n_level", "std", "q1", "q3"})
"""The columns of a fit that hold figures. Its others say which estimate a row is."""
_Labels = tuple[Any, ...]


class _Row(NamedTuple):
    """What makes an estimate the same one in every imputation."""

    domain: int
    """Its place among the common domains."""
    labels: _Labels
    """Such as its level or its term."""
    repeat: int = 0
    """How many rows before it have both the same. Contrasts may have no labels."""


def aligned(
    copies: Sequence[Estimated],
    own: Sequence[DomainKeys],
    common: Sequence[DomainKeys],
    levels: Mapping[str, Levels],
) -> list[Estimated]:
    """One statistic in each imputation, with a row for whatever any of them has.

    Args:
        own: Each imputation's domains. `common` has them among all the others.
        levels: Those of the columns that have labels or a declared order, by name.
    """
    rows = [_rows(copy.fit, *keys) for copy, *keys in zip(copies, own, common, strict=True)]
    are_shares = "n_level" in copies[0].fit.columns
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
    """An imputation that has the rows `own`, with the rows `every`."""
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
