"""Warn of an estimate that multiplies by the weight, which the design has done already."""

from collections.abc import Iterable, Sequence

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.statistic import Plan
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.query import trees
from sqlsurvey.sql.expressions import Node, ParseError, nodes

_Factors = set[tuple[str, bool]]
"""Columns in lower case, each with whether it divides."""


def check_aggregates(dataset: Dataset, estimates: Sequence[Node]) -> None:
    """Check what each aggregate of a query takes. A count, or a FILTER, may name the weight."""
    for call in filter(trees.is_aggregate, nodes(list(estimates))):
        factors = _factors(dataset, trees.arguments(call))
        if trees.function_name(call) != "count" and _has_weight(dataset, factors):
            _warn(dataset, trees.title(call))


def check_plan(dataset: Dataset, plan: Plan) -> None:
    """Check a method's expressions. The bare weight is a fair variable for all but a total."""
    bare = {name.lower() for name in dataset.relation.columns}
    for statistic in plan.statistics:
        for column in statistic.columns:
            text = str(column.text)
            suspect = statistic.name == "total" or text.lower() not in bare
            if suspect and _has_weight(dataset, _factors(dataset, _parsed(dataset, text))):
                _warn(dataset, column.name)


def _has_weight(dataset: Dataset, factors: _Factors) -> bool:
    given = dataset.design.weight
    weight = _factors(dataset, _parsed(dataset, given)) if isinstance(given, str) else set()
    return bool(weight) and weight <= factors


def _parsed(dataset: Dataset, text: str) -> list[Node]:
    """A column or an expression as a tree. One that can't be parsed is left to the reader."""
    if text.lower() in map(str.lower, dataset.columns):
        return [trees.reference(text)]
    try:
        return [
            item for one in parser().parse(f"SELECT {text}") for item in one.get("select_list", ())
        ]
    except ParseError:
        return []


def _factors(dataset: Dataset, expressions: Iterable[Node]) -> _Factors:
    """The columns whose size the expressions pass on, unlike those that they only test."""
    derived = {name.lower(): given.sql for name, given in dataset.definitions.items()}
    found: _Factors = set()
    seen: _Factors = set()
    waiting = [(node, False) for node in expressions]
    while waiting:
        node, divides = waiting.pop()
        parts: list[Node] = []
        if name := (trees.bare_name(node) or "").lower():
            if name not in derived:
                found.add((name, divides))
            elif (name, divides) not in seen:
                seen.add((name, divides))
                parts = _parsed(dataset, derived[name])
        elif node["class"] == "FUNCTION":
            parts = trees.arguments(node)
            if trees.function_name(node) in ("/", "//") and parts:
                waiting.append((parts.pop(), not divides))
        elif node["class"] == "CAST":
            parts = [node["child"]]
        elif node["class"] == "CASE":
            parts = [*(check["then_expr"] for check in node["case_checks"]), node["else_expr"]]
        elif node["type"] == "OPERATOR_COALESCE":
            parts = node["children"]
        waiting += [(part, divides) for part in parts if part]
    return found


def _warn(dataset: Dataset, title: str) -> None:
    dataset.engine.warn_once(
        f"{title} names the weight {dataset.design.weight}, which every estimate applies by "
        "itself, so it is weighted twice. Leave the weight out: ask for the mean or total of the "
        "variable alone, and for a count in place of the sum of weights."
    )
