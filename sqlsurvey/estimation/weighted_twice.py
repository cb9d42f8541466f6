"""Refuse an estimate that multiplies by the weight, which the design has done already."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.statistic import Plan
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.engines.duckdb_parser import ParseError, parser
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.templates import quote
from sqlsurvey.engines.trees.nodes import Case, Cast, Node, reference
from sqlsurvey.errors import QueryError, argument

_PRODUCTS = ("*", "multiply", "try_multiply")
_QUOTIENTS = ("/", "//", "divide", "try_divide")
_POWERS = ("^", "**", "pow", "power")
_NOT_SIZES = ("isnan", "isinf", "isfinite", "sign", "ln", "log", "log2", "log10")
"""Functions whose result is not in proportion to their argument."""


@dataclass(frozen=True)
class _Factor:
    """A part of an expression that scales the result, unlike a part that is only tested."""

    node: Node
    divides: bool = False
    cofactors: tuple[Node, ...] = ()
    """The expressions that multiply or divide the part, or decide whether it counts."""


class WeightedTwice:
    """Checks the variables of estimates against a design's weights, without reading any row.

    A derived column is taken as meant, whatever its definition.
    """

    def __init__(self, dataset: Dataset) -> None:
        self._columns = {name.lower() for name in dataset.columns}
        weights = {name: self._parsed(text) for name, text in _weights_of(dataset).items()}
        self._weight_factors = {name: {*_column_factors(one)} for name, one in weights.items()}
        self._weight_columns = _columns_in(chain(*weights.values()))

    def check_plan(self, plan: Plan) -> None:
        variables = dict.fromkeys(
            (column, statistic.name in ("total", "ratio"))
            for statistic in plan.statistics
            for column in statistic.columns
        )
        for column, is_summed in variables:
            self.check_column(column, is_summed)

    def check_column(self, column: Column, is_summed: bool = False) -> None:
        self.check(column.name, self._parsed(str(column.text)), is_summed)

    def check(self, title: str, variables: Sequence[Node], is_summed: bool) -> None:
        """A variable made of weights alone is allowed, as in their mean, unless `is_summed`."""
        factors = _column_factors(variables)
        for name, parts in self._weight_factors.items():
            if not parts or not parts <= factors.keys():
                continue
            beside = _columns_in(cofactor for part in parts for cofactor in factors[part])
            if is_summed or beside - self._weight_columns:
                raise QueryError(
                    f"{title} multiplies by {name}, but every estimate applies the weights by "
                    "itself, so it would be weighted twice. Leave the weight out: ask for the "
                    "mean or total of the variable alone, and for a count in place of the sum "
                    "of weights. If you do mean it, derive a column in the source or by "
                    + argument("with_columns")
                    + ", and name that column."
                )

    def _parsed(self, text: str) -> list[Node]:
        """A column or an expression as a tree. One that can't be parsed is left to the reader."""
        if text.lower() in self._columns:
            return [reference(text)]
        try:
            return parser().expressions(text.replace("`", '"'))  # Spark's quotes.
        except ParseError:
            return []


def _weights_of(dataset: Dataset) -> dict[str, str]:
    """The columns and expressions that weight the rows, keyed by their names in messages."""
    design, found = dataset.design, {}
    derived = {name.lower(): given.sql for name, given in dataset.definitions.items()}
    if isinstance(design.weight, str):
        found[f"the weight {design.weight}"] = design.weight
        if definition := derived.get(design.weight.lower()):
            found[f"the weight {definition}"] = definition
    rates = [stage.probability or stage.rate for stage in design.stages]
    if all(rate in dataset.columns for rate in rates):
        inverse = " / ".join(["1", *(quote(str(rate)) for rate in rates)])
        found[f"the inverse of the inclusion probability, {inverse}"] = inverse
    for column in dataset.replicates if design.replicates else ():
        found[f"the replicate weight {column.name}"] = str(column.text)
    return found


def _columns_in(expressions: Iterable[Node]) -> set[str]:
    return {name.lower() for node in nodes(list(expressions)) if (name := node.bare_name)}


def _column_factors(expressions: Iterable[Node]) -> dict[tuple[str, bool], list[Node]]:
    """The cofactors of each column that is a factor, by its name and whether it divides."""
    found: dict[tuple[str, bool], list[Node]] = {}
    waiting = [*map(_Factor, expressions)]
    while waiting:
        factor = waiting.pop()
        if name := factor.node.bare_name:
            found.setdefault((name.lower(), factor.divides), []).extend(factor.cofactors)
        waiting += (
            _Factor(one.node, factor.divides != one.divides, factor.cofactors + one.cofactors)
            for one in _factors_within(factor.node)
        )
    return found


def _factors_within(node: Node) -> list[_Factor]:
    """The factors that are one level down in an expression."""
    name = node.function
    given = node.arguments if name else []
    if name in (*_PRODUCTS, *_QUOTIENTS) and len(given) == 2:
        left, right = given
        return [_Factor(left, False, (right,)), _Factor(right, name in _QUOTIENTS, (left,))]
    if name in _POWERS and len(given) == 2:
        return [_Factor(given[0], (given[1].numeral or given[1].string or "").startswith("-"))]
    if name == "if":
        return _branches(given[:1], given[1:])
    if isinstance(node, Case):
        return _branches(node.tests, node.results)
    if isinstance(node, Cast):
        given = [node.operand]
    elif node.operator in ("COALESCE", "TRY"):
        given = node.operands
    elif name in _NOT_SIZES:
        given = []
    return [*map(_Factor, given[:1] if name == "nullif" else given)]


def _branches(tests: Sequence[Node], values: Sequence[Node]) -> list[_Factor]:
    """A choice between values multiplies each by an indicator. One value alone is only filtered."""
    values = [value for value in values if not value.is_null]
    return [_Factor(value, False, tuple(tests) if len(values) > 1 else ()) for value in values]
