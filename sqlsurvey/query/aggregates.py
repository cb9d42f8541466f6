"""Turn a query's aggregates, and arithmetic on them, into statistics."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace

from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.errors import QueryError
from sqlsurvey.query import trees
from sqlsurvey.query.statement import refuse
from sqlsurvey.rows.columns import Column
from sqlsurvey.sql.expressions import Node, nodes
from sqlsurvey.sql.templates import render
from sqlsurvey.statistics import formula
from sqlsurvey.statistics.base import Statistic
from sqlsurvey.statistics.dual import Dual, exponential, logarithm, power
from sqlsurvey.statistics.formula import Formula, Function
from sqlsurvey.statistics.terms import Variable
from sqlsurvey.tables.quantiles import Quantiles, read_shares

_SMOOTH = {"sum": formula.total, "avg": formula.ratio, "mean": formula.ratio}
_COUNTS = ("count", "count_star")
_TAKING_Q = ("quantile", "quantile_disc")
_QUANTILES = ("median", *_TAKING_Q)
_FLOATS = ("double", "float", "float4", "float8", "real")
_INSTEAD = {
    ("min", "max", "arg_min", "arg_max", "min_by", "max_by"): (
        "A sample says nothing sure of a population's extremes. Write quantile_disc(x, 0.01) or "
        "quantile_disc(x, 0.99)"
    ),
    ("quantile_cont", "approx_quantile", "reservoir_quantile"): "Write quantile_disc(x, q)",
    ("count_if", "countif"): "Write count(*) FILTER (condition)",
    ("var_pop", "var_samp", "variance"): "Write avg(x * x) - avg(x) ^ 2",
    ("stddev", "stddev_pop", "stddev_samp"): "Write sqrt(avg(x * x) - avg(x) ^ 2)",
    ("geomean", "geometric_mean"): "Write exp(avg(ln(x)))",
    ("wavg", "weighted_avg"): "Write avg(x), which uses the design's weight",
}
_FUNCTIONS: dict[tuple[str, int], Callable[..., Dual]] = {
    ("pi", 0): lambda: Dual.constant(math.pi),
    ("+", 1): lambda x: x,
    ("-", 1): lambda x: Dual.constant(0) - x,
    ("+", 2): operator.add,
    ("-", 2): operator.sub,
    ("*", 2): operator.mul,
    ("/", 2): operator.truediv,
    **{(name, 2): power for name in ("^", "**", "pow", "power")},
    ("sqrt", 1): lambda x: power(x, Dual.constant(0.5)),
    ("exp", 1): exponential,
    ("ln", 1): logarithm,
    **{
        (name, 1): lambda x: logarithm(x) / Dual.constant(math.log(10)) for name in ("log", "log10")
    },
    ("log2", 1): lambda x: logarithm(x) / Dual.constant(math.log(2)),
}


class Aggregates:
    """Makes one query's statistics."""

    def __init__(self, column: Callable[[Node], Column], together: Sequence[Node]) -> None:
        """Rows must be valid for every aggregate in `together`, as `listwise` asks."""
        self._column = column
        calls = [node for node in nodes(list(together)) if trees.is_aggregate(node)]
        given = [value for value in map(_value_of, calls) if value]
        self._needs = tuple(dict.fromkeys(map(column, given)))

    def statistic(self, label: str, node: Node) -> Statistic:
        if trees.function_name(node) in _QUANTILES:
            variable = Variable(self._filtered(node), needs=self._needs)
            return Quantiles(label, (variable,), _shares(node))
        if trees.is_aggregate(node):
            return self._aggregate(label, node)
        variables: list[Variable] = []
        function = self._function(node, variables)
        every = tuple(dict.fromkeys([self._valid_for_any(node), *variables]))
        return Formula(
            "expression", label, every, function, undefined="the expression is undefined"
        )

    def _valid_for_any(self, expression: Node) -> Variable:
        """The rows that some term of an expression takes."""
        calls = [node for node in nodes(expression) if trees.is_aggregate(node)]
        if self._needs:
            # Every value is there on these rows, so only filters can leave any more out.
            filters = [call["filter"] for call in calls]
            passing = [self._where(trees.either(filters), None)] if all(filters) else []
            return Variable(needs=(*self._needs, *passing))
        taken = [column for column in map(self._filtered, calls) if column]
        if len(taken) < len(calls):  # count(*) takes every row.
            return Variable()
        return Variable(needs=tuple(dict.fromkeys(taken)), needs_any=True)

    def _aggregate(self, label: str, call: Node) -> Formula:
        name, column = trees.function_name(call), self._filtered(call)
        if name in _COUNTS:
            needs = dict.fromkeys([*([column] if column else []), *self._needs])
            return formula.count(label, Variable(needs=tuple(needs)))
        return _SMOOTH[name](label, Variable(column, needs=self._needs))

    def _filtered(self, call: Node) -> Column | None:
        """What an aggregate adds up: NULL, and so skipped, where its FILTER does not hold."""
        value, condition = _value_of(call), call["filter"]
        if not condition:
            return self._column(value) if value else None
        return self._where(condition, value)

    def _where(self, condition: Node, value: Node | None) -> Column:
        one = parser().parse("SELECT 1")[0]["select_list"][0]
        given = {"condition": condition, "value": value or one}
        case = parser().parse(render("query/filtered", "duckdb"))[0]["select_list"][0]
        filtered = trees.rewritten(case, lambda part: given.get(trees.bare_name(part) or ""))
        return replace(self._column(filtered), name=trees.title(value or condition))

    def _function(self, node: Node, variables: list[Variable]) -> Function:
        name = trees.function_name(node)
        if (constant := trees.number(node)) is not None:
            return lambda _: Dual.constant(constant)
        if name in _QUANTILES:
            refuse(
                f"arithmetic on {name}()", "Select the quantile alone, of an expression if need be"
            )
        if trees.is_aggregate(node):
            found = self._aggregate("", node)
            variables += found.variables
            return found.function
        given = trees.arguments(node) if name else []
        # Estimates are doubles already, and a zero denominator gives null already.
        if node["class"] == "CAST" and node["type_expr"]["type_name"].lower() in _FLOATS:
            return self._function(node["child"], variables)
        if name == "/" and trees.function_name(given[1]) == "nullif":
            guarded = trees.arguments(given[1])
            if [trees.number(part) for part in guarded[1:]] == [0]:
                given[1] = guarded[0]
        if (name, len(given)) not in _FUNCTIONS or not _is_bare(node):
            raise QueryError(
                f"{trees.title(node)} can't be part of an estimate. Aggregates combine only with "
                "numbers, + - * /, powers, ln, exp and sqrt. Put anything else inside an "
                "aggregate, or apply it to the result, as with round."
            )
        apply, inner = _FUNCTIONS[name, len(given)], [self._function(n, variables) for n in given]
        return lambda sums: apply(*(function(sums) for function in inner))


def _is_bare(call: Node) -> bool:
    extras = call["filter"], call["distinct"], call["order_bys"]["orders"], call["export_state"]
    return trees.is_plain_call(call) and not any(extras)


def _value_of(call: Node) -> Node | None:
    """The expression that an aggregate takes, once the aggregate is known to be one of ours."""
    name, given = trees.function_name(call), trees.arguments(call)
    order = call["order_bys"]["orders"]
    if name not in (*_SMOOTH, *_COUNTS, *_QUANTILES):
        found = (advice for names, advice in _INSTEAD.items() if name in names)
        refuse(f"{name}()", next(found, "Write sum, avg, count, median or quantile_disc"))
    if not trees.is_plain_call(call):
        refuse(
            "dotted call or named argument in an aggregate",
            f"Write {name.removesuffix('_star')}(x)",
        )
    if call["distinct"]:
        refuse(
            f"{name}(DISTINCT …), which weights can't estimate",
            "To count households, say, count one row of each with count(*) FILTER (…)",
        )
    # This is how percentile_disc(q) WITHIN GROUP (ORDER BY x) parses.
    if name in _TAKING_Q and len(given) == len(order) == 1 and order[0]["type"] != "DESCENDING":
        given, order = [order[0]["expression"], *given], []
    if order or call["export_state"]:
        refuse(f"ORDER BY or EXPORT_STATE in {name}()", "Leave it out")
    if len(given) != (2 if name in _TAKING_Q else name != "count_star"):
        raise QueryError(f"{trees.title(call)} has the wrong number of arguments.")
    if any(map(trees.has_aggregate, [*given, *filter(None, [call["filter"]])])):
        refuse("aggregate inside an aggregate", "Combine them with arithmetic instead")
    return given[0] if given else None


def _shares(call: Node) -> tuple[float, ...]:
    if trees.function_name(call) == "median":
        return (0.5,)
    given = trees.arguments(call)[-1]
    listed = trees.arguments(given) if trees.function_name(given) == "list_value" else [given]
    numbers = [trees.number(node) for node in listed]
    return read_shares(trees.title(given) if None in numbers else numbers)
