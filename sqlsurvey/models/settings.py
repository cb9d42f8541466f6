"""Work out what a formula's factors become when a margin sets one column to a value."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import labelled_positions, python_values, shown
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.terms import Operand
from sqlsurvey.errors import QueryError, listing
from sqlsurvey.models.design_matrix import DesignMatrix
from sqlsurvey.models.formula import Factor, identity
from sqlsurvey.models.margins import Setting
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.derived import needed_by
from sqlsurvey.rows.names import ColumnNames, Input
from sqlsurvey.rows.reader import NUMERIC, Reader
from sqlsurvey.sql.templates import dialect_macros, number

MOST_VALUES = 200


def settings_of(
    dataset: Dataset, matrix: DesignMatrix, column: Column, at: object
) -> tuple[pa.Array, list[Setting]]:
    """The values that a column is set to, as they are shown, and the setting for each."""
    formula, categories = matrix.formula, matrix.coding.categories
    uses = [*(factor.column for factor in formula.factors), *formula.offsets]
    with dataset.engine.session() as session:
        reader = Reader(session, dataset.relation, [], [column], dataset.definitions)
        names = ColumnNames(session, dataset.relation.name, dataset.columns)
        target, inputs = names.resolve(column), {one: names.resolve(one) for one in uses}
        kind = reader.value(column).kind
        is_labelled = reader.label(column) is not None or reader.is_ordered(column)
    name = None if target.computed else target.sources[0]
    itself = [
        one
        for one, given in inputs.items()
        if given.sql == target.sql or identity(Factor(one)) == identity(Factor(column))
    ]
    following = [
        one
        for one, given in inputs.items()
        if one not in itself and name in _columns_behind(given, dataset.definitions)
    ]
    if not itself + following:
        raise QueryError(
            f"The model does not use {column.name}. Its predictors are "
            f"{listing([one.name for one in uses]) or 'none'}."
        )
    if following and is_labelled:
        raise QueryError(
            f"{following[0].name} can't follow {column.name}, which has labels or an order. Put "
            f"{column.name} itself in the formula, or ask for the margins of {following[0].name}."
        )

    factor = next((Factor(one) for one in itself if Factor(one) in categories), None)
    if factor:
        known = categories[factor]
        levels = list(range(len(known))) if at is None else _levels(at, known.labels, known.values)
        shown_values, values = known.labels.take(levels), python_values(known.values.take(levels))
    else:
        values = _values(column, at, kind)
        shown_values, levels = pa.array(values), []
    if len(values) > MOST_VALUES:
        raise QueryError(
            f"margins takes at most {MOST_VALUES} values at once. Choose some with at."
        )

    macros, settings = dialect_macros(session.dialect), []
    for place, value in enumerate(values):
        changed: dict[Column, Operand] = {} if factor else dict.fromkeys(itself, float(value))
        for one in following:
            sql = inputs[one].sql
            for derived in reversed(needed_by([inputs[one]], dataset.definitions)):
                definition = dataset.definitions[derived]
                if name in _columns_behind(definition, dataset.definitions):
                    sql = macros.bind(derived, definition.sql, sql)
            changed[one] = Column(
                str(macros.bind(name, _literal(value, kind, macros), sql)), one.name
            )
        settings.append(Setting({factor: levels[place]} if factor else {}, changed))
    return shown_values, settings


def _columns_behind(given: Input, definitions: Mapping[str, Input]) -> set[str]:
    """The columns that an expression reads, directly or through derived columns."""
    derived = (definitions[name].sources for name in needed_by([given], definitions))
    return {*given.sources, *(name for sources in derived for name in sources)}


def _listed(at: Any) -> list[Any]:
    given = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    if not given:
        raise QueryError("at takes one value or more.")
    return list(dict.fromkeys(value.item() if hasattr(value, "item") else value for value in given))


def _levels(at: object, labels: pa.Array, values: pa.Array) -> list[int]:
    given = _listed(at)
    found = labelled_positions(given, labels, values)
    if unknown := [shown(value) for value, place in zip(given, found, strict=True) if place < 0]:
        raise QueryError(
            f"at has {listing(unknown)}, but the model's levels are "
            f"{listing([shown(label) for label in python_values(labels)])}."
        )
    return list(dict.fromkeys(found))


def _values(column: Column, at: object, kind: str) -> list[Any]:
    if at is None:
        raise QueryError(
            f"{column.name} is not a categorical predictor, so margins needs the values to set it "
            "to, like at=[20, 40]."
        )
    given = _listed(at)
    fits = {"boolean": lambda v: isinstance(v, bool), "text": lambda v: isinstance(v, str)}
    if kind not in (*NUMERIC, "text") or not all(map(fits.get(kind, is_number), given)):
        raise QueryError(f"at takes values of the same type as {column.name}, not {at!r}.")
    if kind in ("boolean", "text"):
        return given
    is_whole = kind == "integer" and all(value % 1 == 0 and abs(value) < 2**63 for value in given)
    return [int(value) if is_whole else float(value) for value in given]


def _literal(value: Any, kind: str, macros: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str):
        return str(macros.text_from_hex(value.encode().hex()))
    if kind not in NUMERIC:
        raise QueryError("An expression can follow only a number, a boolean or text.")
    return f"CAST({value} AS BIGINT)" if isinstance(value, int) else number(value)
