"""Rewrite a formula's factors for when a margin sets one column to a value."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import labelled_positions, python_value, python_values, shown
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.terms import Operand
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.derived import needed_by
from sqlsurvey.data.rows.names import ColumnNames, Input
from sqlsurvey.data.rows.reader import NUMERIC, Reader
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.expressions import enclose
from sqlsurvey.engines.templates import number
from sqlsurvey.errors import QueryError, argument, listing
from sqlsurvey.statistics.models.design_matrix import DesignMatrix
from sqlsurvey.statistics.models.formula import Factor, identity
from sqlsurvey.statistics.models.margins import Setting

MOST_VALUES = 200


def settings_of(
    dataset: Dataset, matrix: DesignMatrix, column: Column, at: object
) -> tuple[pa.Array, list[Setting]]:
    """The values that a column is set to, as they are shown, and the setting for each."""
    formula, categories = matrix.formula, matrix.coding.categories
    uses = [*(factor.column for factor in formula.factors), *formula.offsets]
    definitions = dataset.definitions
    with dataset.engine.session() as session:
        names = ColumnNames(session, dataset.relation.name, dataset.columns)
        target, inputs = names.resolve(column), {one: names.resolve(one) for one in uses}
        itself = [
            one
            for one, given in inputs.items()
            if given.sql == target.sql or identity(Factor(one)) == identity(Factor(column))
        ]
        following = [
            one
            for one, given in inputs.items()
            if one not in itself and {*target.sources} & columns_behind(given, definitions)
        ]
        kind, codebook, sql = _read(session, dataset, column, [inputs[one] for one in following])
    if not itself and (target.computed or not following):
        raise QueryError(
            f"The model does not use {column.name}. Its predictors are "
            f"{listing([one.name for one in uses]) or 'none'}."
        )
    if following and target.computed:
        raise QueryError(
            f"{following[0].name} can't follow {column.name}, which is an expression of the "
            f"same data. Ask for the margins of {listing(target.sources)}, with "
            + argument("at")
            + "."
        )

    factor = next((Factor(one) for one in itself if Factor(one) in categories), None)
    if factor:
        known = categories[factor]
        levels = list(range(len(known))) if at is None else _levels(at, known.labels, known.values)
        shown_values, values = known.labels.take(levels), python_values(known.values.take(levels))
    else:
        values = _values(column, at, kind, codebook)
        shown_values, levels = pa.array(values), []
    if len(values) > MOST_VALUES:
        raise QueryError(
            f"At most {MOST_VALUES} values can be set at once. Choose some with "
            + argument("at")
            + "."
        )

    macros, settings = session.macros, []
    for place, value in enumerate(values):
        changed: dict[Column, Operand] = {one: float(value) for one in itself if not factor}
        for one in following:
            name, text = target.sources[0], sql[inputs[one]]
            for derived in reversed(needed_by([inputs[one]], definitions)):
                if name in columns_behind(definitions[derived], definitions):
                    text = macros.bind(derived, sql[definitions[derived]], text)
            changed[one] = Column(
                str(macros.bind(name, _literal(value, kind, macros), text)), one.name
            )
        settings.append(Setting({factor: levels[place]} if factor else {}, changed))
    return shown_values, settings


def _read(
    session: Session, dataset: Dataset, column: Column, following: Sequence[Input]
) -> tuple[str, Mapping[Any, str], dict[Input, str]]:
    """A column's kind and labels, and the SQL of its expressions, for when it is a constant.

    A constant has no labels, spelling or order. So codes take the place of labels here, and an
    expression that needs the spelling or the order is refused.
    """
    derived = [dataset.definitions[name] for name in needed_by(following, dataset.definitions)]
    asked = {given: Column(given.sql) for given in (*following, *derived)}
    sources = {name: Column(name) for given in asked for name in given.sources}
    keys = [column, *sources.values()]
    reader = Reader(session, dataset.relation, [*asked.values()], keys, dataset.definitions)
    found = {given: given.sql for given in asked}
    for given, one in asked.items():
        read = reader.value(one)
        is_ordered = any(reader.is_ordered(sources[name]) for name in given.sources)
        if not is_ordered and {*read.sources} <= {*given.sources}:
            found[given] = read.sql
        elif read.sql != enclose(given.sql) and (reader.label(column) or reader.is_ordered(column)):
            raise QueryError(
                f"A factor that uses a column's order or spelling can't follow {column.name}. "
                "Write it with = or IN, or ask for that factor's own margins."
            )
    return reader.value(column).kind, reader.codebook(column), found


def columns_behind(given: Input, definitions: Mapping[str, Input]) -> set[str]:
    """The columns that an expression reads, directly or through derived columns."""
    derived = (definitions[name].sources for name in needed_by([given], definitions))
    return {*given.sources, *(name for sources in derived for name in sources)}


def listed(at: Any) -> list[Any]:
    given = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    if not given:
        raise QueryError(argument("at") + " takes one value or more.")
    return list(dict.fromkeys(map(python_value, given)))


def _levels(at: object, labels: pa.Array, values: pa.Array) -> list[int]:
    given = listed(at)
    found = labelled_positions(given, labels, values)
    if unknown := [shown(value) for value, place in zip(given, found, strict=True) if place < 0]:
        raise QueryError(
            argument("at") + f" has {listing(unknown)}, but the model's levels are "
            f"{listing([shown(label) for label in python_values(labels)])}."
        )
    return list(dict.fromkeys(found))


def _values(column: Column, at: object, kind: str, codebook: Mapping[Any, str]) -> list[Any]:
    if at is None:
        raise QueryError(
            f"{column.name} is not a categorical predictor, so "
            + argument("margins")
            + " needs the values to set it to, like "
            + argument("at", [20, 40])
            + "."
        )
    given = listed([_code(value, codebook) for value in listed(at)])
    fits = {"boolean": lambda v: isinstance(v, bool), "text": lambda v: isinstance(v, str)}
    if kind not in (*NUMERIC, "text") or not all(map(fits.get(kind, is_number), given)):
        raise QueryError(
            argument("at") + f" takes values of the same type as {column.name}, not {at!r}."
        )
    if kind in ("boolean", "text"):
        return given
    is_whole = kind == "integer" and all(value % 1 == 0 and abs(value) < 2**63 for value in given)
    return [int(value) if is_whole else float(value) for value in given]


def _code(value: Any, codebook: Mapping[Any, str]) -> Any:
    """The code that a value is the label of, or else the value."""
    codes = [code for code, label in codebook.items() if label == value]
    if len(codes) > 1:
        raise QueryError(
            f"{value!r} is the label of several codes: {listing([*map(shown, codes)])}. "
            "Give the codes."
        )
    return codes[0] if codes else value


def _literal(value: Any, kind: str, macros: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str):
        return str(macros.text(value))
    if kind not in NUMERIC:
        raise QueryError("An expression can follow only a number, a boolean or text.")
    return f"CAST({value} AS BIGINT)" if isinstance(value, int) else number(value)
