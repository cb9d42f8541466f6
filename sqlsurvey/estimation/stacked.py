"""Join several results into one, under a new first key."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.basics.matching import merged_order, spelling
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.errors import QueryError, argument, listing
from sqlsurvey.estimation.result import Result
from sqlsurvey.inference.table import key_names
from sqlsurvey.report.base import Report, TableLayout


def stacked(results: Mapping[Any, Result], key: object, independent: bool) -> Result:
    """The results' rows, one result after another, with each one's name in the column `key`."""
    names, parts = _names(list(results)), list(results.values())
    texts, reports = list(map(spelling, names.to_pylist())), [part.report for part in parts]
    _require_alike(dict(zip(texts, reports, strict=True)))
    if not isinstance(key, str) or not key.strip():
        raise QueryError(argument("key") + f" is the new column's name, like 'year', not {key!r}.")
    taken = {name.lower() for report in reports for name in report.table.column_names}
    if key.lower() in taken or key_names([key]) != [key]:
        raise QueryError(argument("key", key) + " is a name that results use. Choose another.")

    first, intervals = reports[0], {report.interval for report in reports}
    flags = dict.fromkeys(flag for report in reports for flag in report.flags)
    report = Report(
        _joined([report.table for report in reports], key, names),
        (key, *first.keys),
        merged_lines(texts, [report.heading for report in reports]),
        first.confidence,
        first.interval if len(intervals) == 1 else "wald",
        subtotals=first.subtotals,
        named=all(report.named for report in reports),
        explained={line: name for r in reports for line, name in r.explained.items()},
        model=first.model,
        models=tuple(
            one for r in reports if r.model for one in r.models or [(r.model, r.table.num_rows)]
        ),
        wide=_table_layout([r.wide for r in reports if r.wide], key, names) if first.wide else None,
        flags={
            flag: " ".join(
                merged_lines(texts, [[r.flags[flag]] if flag in r.flags else [] for r in reports])
            )
            for flag in flags
        },
        notes={text: notes for report in reports for text, notes in report.notes.items()},
    )
    if len({(one.shape, one.across, one.ratios) for one in reports}) == 1:
        levels = {name: level for one in reports for name, level in one.levels.items()}
        report = replace(
            report, shape=first.shape, across=first.across, ratios=first.ratios, levels=levels
        )
    return Result(
        report,
        np.hstack(same_stages([(part.components, part.is_pooled) for part in parts])),
        "\n\n".join(part.sql for part in parts),
        tuple(path for part in parts for path in part.inputs),
        any(part.is_pooled for part in parts),
        all(part.has_exp for part in parts),
        may_covary=not independent or any(part.may_covary for part in parts),
    )


def merged_lines(names: Sequence[str], each: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """The lines that all the results share, and then each one's others under its name."""
    shared = [line for line in each[0] if all(line in lines for lines in each)]
    pairs = zip(names, each, strict=True)
    own = {name: [line for line in lines if line not in shared] for name, lines in pairs}
    return (*shared, *(f"{name} – {line}" for name, lines in own.items() for line in lines))


def same_stages(components: Sequence[tuple[Floats, bool]]) -> list[Floats]:
    """Variances as stages by rows, with 0 for the stages that only other results have.

    Each comes with whether it is pooled. The variance between imputations stays last.
    """
    size = max(len(own) - pooled for own, pooled in components)
    size += any(pooled for _, pooled in components)
    return [
        np.insert(own, [len(own) - pooled] * (size - len(own)), 0 * own[0], axis=0)
        for own, pooled in components
    ]


def _names(given: Sequence[Any]) -> pa.Array:
    """The new key's values. Names of several types all become text."""
    if bad := [repr(n) for n in given if not (isinstance(n, str | date | bool) or is_number(n))]:
        raise QueryError(f"A result's name is text, a number or a date, unlike {listing(bad)}.")
    if all(map(is_number, given)) or len(set(map(type, given))) == 1:
        return pa.array(given)
    if len(set(texts := list(map(spelling, given)))) < len(texts):
        raise QueryError(f"Two of the results' names read the same: {listing(texts)}.")
    return pa.array(texts)


def _require_alike(reports: Mapping[str, Report]) -> None:
    """Refuse results whose rows one set of headings would misdescribe."""

    def traits(report: Report) -> list[str]:
        return [
            "is a model" if report.model else "is a table" if report.wide else "is plain estimates",
            "has ratios or log limits" if report.interval == "log" else "is not on the log scale",
            f"has {report.confidence * 100:.10g}% limits",
            f"is by {', '.join(report.keys)}" if report.keys else "has no groups",
            "has subtotals" if report.subtotals else "has no subtotals",
        ]

    (first, expected), *others = ((name, traits(report)) for name, report in reports.items())
    for name, own in others:
        for theirs, trait in zip(expected, own, strict=True):
            if trait != theirs:
                raise QueryError(
                    f"Stacked results must be alike, but {first!r} {theirs} and {name!r} {trait}."
                )


def _joined(tables: Sequence[pa.Table], key: str, names: pa.Array) -> pa.Table:
    """The tables end to end. A column that one lacks is null there."""
    columns = merged_order(table.column_names for table in tables)
    for name in columns:
        fields = [pa.schema([t.field(name)]) for t in tables if name in t.column_names]
        try:
            pa.unify_schemas(fields, promote_options="permissive")
        except pa.ArrowException:
            types = listing(list(dict.fromkeys(str(one.types[0]) for one in fields)))
            raise QueryError(
                f"The results' column {name} has different types ({types}), so its groups can't "
                "be matched. Give it one type, or the same labels, in every survey."
            ) from None
    table = pa.concat_tables(tables, promote_options="permissive").select(columns)
    owners = np.repeat(np.arange(len(tables)), [table.num_rows for table in tables])
    return table.add_column(0, key, names.take(owners)).combine_chunks()


def _table_layout(layouts: Sequence[TableLayout], key: str, names: pa.Array) -> TableLayout:
    """The layout of stacked `Table`s, in which the new key is one more `by` column."""
    _agreed(({"letters": layout.letters} for layout in layouts), "level of")
    _agreed(({"percents": layout.row_percents} for layout in layouts), "direction of")
    tested = {n: layout.tests for n, layout in enumerate(layouts) if layout.tests is not None}
    methods = dict.fromkeys(layouts[n].names_of_tests for n in tested)
    return replace(
        layouts[0],
        kinds=_agreed((layout.kinds for layout in layouts), "statistic of"),
        titles={name: text for layout in layouts[::-1] for name, text in layout.titles.items()},
        tests=_joined([*tested.values()], key, names.take([*tested])) if tested else None,
        group_letters=_agreed((layout.group_letters for layout in layouts), "letter of"),
        names_of_tests="; ".join(methods),
        bases=_agreed((layout.bases for layout in layouts), "base of"),
        nets=_agreed((layout.nets for layout in layouts), "nets of"),
    )


def _agreed(mappings: Iterable[Mapping[Any, Any]], what: str) -> dict[Any, Any]:
    found: dict[Any, Any] = {}
    for mapping in mappings:
        for name, value in mapping.items():
            if found.setdefault(name, value) != value:
                raise QueryError(f"Stacked tables must be alike, but differ in the {what} {name}.")
    return found
