"""Declare a survey's imputations, and take each through a weighting step."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.arrays import ints
from sqlsurvey.basics.matching import python_values, shown
from sqlsurvey.core.dataset import Dataset, Imputation
from sqlsurvey.core.replicates import matching_columns, require_numbered
from sqlsurvey.data.relation import (
    Definition,
    Relation,
    RowChanges,
    ScannedTable,
    Wrapper,
    unused_name,
)
from sqlsurvey.data.rows.columns import Column, one_column
from sqlsurvey.data.rows.derived import define
from sqlsurvey.data.rows.names import Input
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.engines.base import NUMBERS, Session
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import DataError, DesignError, argument, counted, listing, require_choice
from sqlsurvey.estimation.shared_imputations import has_one_weighting, imputed_among

MOST_IMPUTATIONS = 200


def imputed(dataset: Dataset, columns: object, stacked: object, variance: str) -> Dataset:
    require_choice("variance", variance, ("all", "first"), DesignError)
    if dataset.imputations:
        raise DesignError("This survey has imputations already. Give all their columns at once.")
    if (columns is None) == (stacked is None):
        raise DesignError(
            "Give either columns, like {'math': r'PV\\d+MATH'}, or stacked, the column that "
            "numbers the copies of the sample."
        )
    with dataset.engine.session() as session:
        if stacked is None:
            found = _side_by_side(session, dataset, columns)
        else:
            found = _stacked(session, dataset, one_column("stacked", stacked))
    return replace(
        dataset,
        definitions={**dataset.definitions, **found[0].definitions},
        imputations=tuple(found),
        sampling_variances=1 if variance == "first" else len(found),
    )


def in_each_copy(dataset: Dataset, weighting: Callable[[Dataset], Dataset]) -> Dataset:
    """Weight a dataset, or each of its imputations by itself if the step reads an imputed value."""
    if not dataset.imputations:
        return weighting(dataset)
    first, *others = dataset.copies()
    first = weighting(first)
    is_shared = has_one_weighting(dataset) and not imputed_among(dataset, first.numbers())
    copies = [first, *(first if is_shared else weighting(copy) for copy in others)]
    imputations = tuple(
        replace(one, steps=copy.steps, generated_replicates=copy.generated_replicates)
        for one, copy in zip(dataset.imputations, copies, strict=True)
    )
    return replace(
        dataset,
        imputations=imputations,
        steps=first.steps,
        generated_replicates=first.generated_replicates,
    )


def _side_by_side(session: Session, dataset: Dataset, given: object) -> list[Imputation]:
    if not (isinstance(given, Mapping) and given):
        raise DesignError(
            "columns takes a dict that gives each new name a list of columns or a pattern, like "
            f"{{'math': r'PV\\d+MATH'}}, not {given!r}."
        )
    found = {name: _members(name, members, dataset.selected) for name, members in given.items()}
    if len(set(map(len, found.values()))) > 1:
        said = listing([f"{name} has {len(members)}" for name, members in found.items()])
        raise DesignError(f"Each name needs the same number of imputations, but {said}.")
    imputations = []
    for members in zip(*found.values(), strict=True):
        named = dict(zip(found, members, strict=True))
        defined = define(session, dataset.relation, dataset.definitions, named)
        own = {name: defined[name] for name in found}
        title = members[0] if len(members) == 1 else f"({listing(members)})"
        imputations.append(
            Imputation(title, own, None, dataset.steps, dataset.generated_replicates)
        )
    for name, members in found.items():
        _require_one_type(session, dataset, name, [*map(Column, members)])
    return imputations


def _require_one_type(session: Session, dataset: Dataset, name: str, members: list[Column]) -> None:
    reader = Reader(session, dataset.relation, [], members, dataset.definitions)
    kinds = {column.name: reader.value(column).kind for column in members}
    examples = {"number" if kind in NUMBERS else kind: column for column, kind in kinds.items()}
    if len(examples) > 1:
        said = listing([f"{column} ({kind})" for kind, column in examples.items()])
        raise DataError(f"The imputations of {name} differ in their type: {said}. Cast them.")


def _members(name: object, given: Any, names: Sequence[str]) -> list[str]:
    if isinstance(given, str):
        found = matching_columns(given, names)
    else:
        found = list(given) if isinstance(given, list | tuple) else []
    if not 2 <= len(set(found)) == len(found) <= MOST_IMPUTATIONS:
        raise DesignError(
            f"{name} takes from 2 to {MOST_IMPUTATIONS} different columns, but {given!r} gives "
            f"{listing([*map(str, found)]) or 'none'}. A pattern must match whole names. The "
            f"columns are {listing(names)}."
        )
    if isinstance(given, str):
        require_numbered(given, found, f"imputations of {name}")
    return found


def _stacked(session: Session, dataset: Dataset, column: Column) -> list[Imputation]:
    if dataset.steps or dataset.generated_replicates:
        raise DesignError(
            "The weights were worked out on all the copies together. Reorder the steps, so that "
            "imputed comes first."
        )
    rows = Rows(Reader(session, dataset.relation, [column], [], dataset.definitions))
    given = rows.reader.value(column)
    if given.computed or given.sources[0] not in dataset.relation.columns:
        raise DesignError(
            argument("stacked") + f" takes one of the source's own columns, unlike {column.name}."
        )
    rows.name("copy", given)
    table = session.fetch(
        "estimation/imputations/copies", steps=rows.steps, limit=MOST_IMPUTATIONS + 1
    )
    values, sizes = python_values(table["copy"]), ints(table["n_rows"])
    if None in values:
        raise DataError(f"{column.name} is missing on {counted(int(sizes[-1]), 'row')}.")
    if not 2 <= len(values) <= MOST_IMPUTATIONS or sizes.min() != sizes.max():
        said = [
            f"{shown(v)} has {counted(int(n), 'row')}" for v, n in zip(values, sizes, strict=True)
        ]
        raise DataError(
            f"{column.name} must number from 2 to {MOST_IMPUTATIONS} whole copies of the sample, "
            f"but {listing(said)}."
        )
    _refuse_copy_0(session, dataset, given, values)
    return [
        Imputation(
            f"{column.name} = {shown(value)}",
            {},
            partial(_OneCopy, column=given.sources[0], value=table.select(["copy"]).slice(n, 1)),
        )
        for n, value in enumerate(values)
    ]


def _refuse_copy_0(session: Session, dataset: Dataset, given: Input, values: Sequence[Any]) -> None:
    """SPSS, Stata and mice number the data before imputation as copy 0."""
    zeros = [value for value in values if re.fullmatch(r"\s*-?0+(\.0*)?\s*", str(value))]
    if not zeros:
        return
    [name], new = given.sources, unused_name("imputation", dataset.columns)
    copy = name if name.isidentifier() else quote(name)
    zero, renamed = "0", f"{copy} + 1"
    if isinstance(zeros[0], str):
        zero, renamed = f"'{zeros[0]}'", f"concat('copy ', {copy})"
    raise DataError(
        f"{name} = 0 is usually the data before imputation, which must not be pooled. To leave "
        f"it out, make the source SELECT * FROM ... WHERE {copy} <> {zero}. If it is an "
        f"imputation, keep it: make the source SELECT *, {renamed} AS {new} FROM ..., and give "
        + argument("stacked", new)
        + ". A Query can name a source that is not a file."
    )


class _OneCopy(Wrapper):
    """The rows of a stacked file that have one value of a column."""

    def __init__(self, relation: Relation, column: str, value: pa.Table) -> None:
        super().__init__(relation, f"one copy for each value of {column}")
        self._column, self._value, self.stacked = column, value, column

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        scan = self._relation.scan(session, list(dict.fromkeys([*columns, self._column])), keys)
        value = session.put("copy", self._value)
        rows = session.render(
            "estimation/imputations/one_copy", table=scan.table, column=self._column, value=value
        )
        return replace(scan, table=f"({rows})")

    def definition(
        self, session: Session, columns: Sequence[str]
    ) -> Definition | RowChanges | None:
        return self._relation.definition(session, [*columns, self._column])
