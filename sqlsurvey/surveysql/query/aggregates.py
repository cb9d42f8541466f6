"""Turn a query's aggregates, and arithmetic on them, into statistics."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import EVERY_ROW, AnyOf, ValidRows
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.engines.duckdb_parser import parsed
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import Cast, FunctionCall, Node, WindowCall, reference, walk
from sqlsurvey.engines.trees.queries import Subquery
from sqlsurvey.errors import QueryError
from sqlsurvey.statistics.correlation import Correlation
from sqlsurvey.statistics.geometric_mean import GeometricMean
from sqlsurvey.statistics.gini import Gini
from sqlsurvey.statistics.mean import Mean
from sqlsurvey.statistics.poverty import poverty
from sqlsurvey.statistics.quantile import Quantiles, read_q
from sqlsurvey.statistics.share_ratio import ShareRatio
from sqlsurvey.statistics.total import Count, Total
from sqlsurvey.statistics.variance import Covariance, StandardDeviation, VarianceOfValues
from sqlsurvey.surveysql.query.arithmetic import Arithmetic, Computation, KeyFactor, Window
from sqlsurvey.surveysql.query.constants import as_number, constant_of, number_of
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import (
    OWN_AGGREGATES,
    has_aggregate,
    is_aggregate,
    sql_of,
    title_of,
)

_Maker = Callable[..., Statistic]
_OF_ONE: dict[str, _Maker] = {
    **dict.fromkeys(["sum", "count_if", "countif"], Total),
    **dict.fromkeys(["avg", "mean"], Mean),
    **dict.fromkeys(["geomean", "geometric_mean"], GeometricMean),
    **dict.fromkeys(["var_samp", "variance"], VarianceOfValues),
    **dict.fromkeys(["stddev_samp", "stddev"], StandardDeviation),
    "var_pop": partial(VarianceOfValues, corrected=False),
    "stddev_pop": partial(StandardDeviation, corrected=False),
}


def _line(label: str, valid: ValidRows, y: Column, x: Column, intercept: bool) -> Arithmetic:
    """The slope or the intercept of the weighted least-squares line."""
    parts: list[Statistic] = [
        Covariance(label, valid, y, x, corrected=False),
        VarianceOfValues(label, valid, x, corrected=False),
    ]
    parts += [Mean(label, valid, y), Mean(label, valid, x)] if intercept else []

    def formula(found: Mapping[Statistic, Linearized], _: list[Linearized]) -> Linearized:
        covariance, variance, *means = (found[part] for part in parts)
        slope = covariance / variance
        return means[0] - slope * means[1] if intercept else slope

    return Arithmetic(label, valid, tuple(parts), formula, False, None, False)


_OF_TWO: dict[str, _Maker] = {
    "regr_slope": partial(_line, intercept=False),
    "regr_intercept": partial(_line, intercept=True),
    "corr": Correlation,
    "covar_samp": Covariance,
    "covar_pop": partial(Covariance, corrected=False),
}
_COUNTS = ("count", "count_star")
_COUNTS_IF = ("count_if", "countif")
TOTALS = ("sum", *_COUNTS, *_COUNTS_IF)
_TAKING_Q = ("quantile", "quantile_disc", "quantile_cont")
_QUANTILES = ("median", *_TAKING_Q)
_FLOATS = ("double", "float", "float4", "float8", "real")
_INSTEAD = {
    ("min", "max", "arg_min", "arg_max", "min_by", "max_by"): (
        "A sample says nothing sure of a population's extremes. Write quantile_disc(x, 0.01) or "
        "quantile_disc(x, 0.99)"
    ),
    ("approx_quantile", "reservoir_quantile"): "Write quantile_disc(x, q)",
    ("wavg", "weighted_avg"): "Write avg(x), which uses the design's weight",
}
_NAMED = {"gini": (), "share_ratio": ("q", "ties"), "poverty": ("line", "share", "alpha", "within")}
"""The named arguments of the measures of inequality, which are those of their methods."""
_FUNCTIONS: dict[tuple[str, int], Callable[..., Linearized]] = {
    ("+", 1): lambda x: x,
    ("-", 1): operator.neg,
    ("+", 2): operator.add,
    ("-", 2): operator.sub,
    ("*", 2): operator.mul,
    ("/", 2): operator.truediv,
    **{(name, 2): operator.pow for name in ("^", "**", "pow", "power")},
    ("sqrt", 1): lambda x: x.sqrt(),
    ("exp", 1): lambda x: x.exp(),
    ("ln", 1): lambda x: x.log(),
    **{(name, 1): lambda x: x.log() / math.log(10) for name in ("log", "log10")},
    ("log2", 1): lambda x: x.log() / math.log(2),
}


class Aggregates:
    """Makes one query's statistics."""

    def __init__(
        self, column: Callable[[Node], Column], listwise: Sequence[Node], confidence: float
    ) -> None:
        """Rows must be valid for every aggregate in `listwise`. Quantiles need `confidence`."""
        self._column = column
        self._confidence = confidence
        calls = [node for node in nodes(list(listwise)) if is_aggregate(node)]
        self._needs = [column(value) for call in calls for value in _values_of(call)]

    def statistic(self, label: str, node: Node) -> Statistic:
        node = _one_quantile(node)
        if is_aggregate(node):
            return self._aggregate(label, node)
        self._windows: list[Window] = []
        self._factors: list[KeyFactor] = []
        whole = self._arithmetic(label, node)
        return replace(whole, windows=tuple(self._windows), factors=tuple(self._factors))

    def _arithmetic(self, label: str, node: Node) -> Arithmetic:
        aggregates: dict[str, Statistic] = {}
        formula = self._formula(node, aggregates, is_whole=True)
        found = tuple(aggregates.values())
        valid = _valid_for_any([one.valid for one in found])
        is_filtered = any(is_aggregate(part) and part.filter for part in nodes(node))
        compares = is_filtered and node.function != "/"
        return Arithmetic(label, valid, found, formula, _is_total(node), _multiple(node), compares)

    def _aggregate(self, label: str, call: FunctionCall) -> Statistic:
        name, values = call.function, _values_of(call)
        if condition := call.filter:
            # An aggregate's arguments are NULL, and so skipped, where its FILTER does not hold.
            taken = [self._where(condition, value) for value in values] or [self._where(condition)]
        else:
            taken = [self._column(value) for value in values]
        valid = ValidRows(*taken, *self._needs)
        if name in OWN_AGGREGATES:
            return _measure(label, valid, taken[0], call, self._column)
        if name in _COUNTS:
            return Count(label, valid)
        if name in _QUANTILES:
            interpolate = name == "quantile_cont"
            return Quantiles(label, valid, taken[0], _q_of(call), self._confidence, interpolate)
        return (_OF_ONE | _OF_TWO)[name](label, valid, *taken)

    def _where(self, condition: Node, value: Node | None = None) -> Column:
        filtered = parsed("CASE WHEN a THEN b END", a=condition, b=value or parsed("1"))
        return replace(self._column(filtered), name=title_of(value or condition))

    def _formula(
        self, node: Node, aggregates: dict[str, Statistic], is_whole: bool = False
    ) -> Computation:
        """An expression as a function, with each of its aggregates added to `aggregates`.

        A ratio within a larger expression counts as an aggregate, since it may lie in one cluster
        though the whole does not.
        """
        node = _one_quantile(node)
        name, given = node.function, node.arguments
        if (constant := number_of(node)) is not None:
            return lambda found, _: next(iter(found.values())).as_estimates(constant)
        if _is_of_keys(node):
            self._factors.append(factor := KeyFactor(node))
            return lambda found, _: next(iter(found.values())).as_estimates(factor.numbers())
        is_ratio = name == "/" and not is_whole and all(map(has_aggregate, given))
        is_ratio = is_ratio and not any(
            isinstance(part, WindowCall) or part.names
            for part in walk(node, lambda one: not is_aggregate(one))
        )
        if is_ratio or is_aggregate(node):
            if name in _QUANTILES and len(_q_of(node)) > 1:
                refuse("arithmetic on a list of quantiles", "Use one, as in quantile_disc(x, 0.5)")
            label = title_of(node)
            statistic = (
                self._aggregate(label, node)
                if is_aggregate(node)
                else self._arithmetic(label, node)
            )
            statistic = aggregates.setdefault(sql_of(node), statistic)
            return lambda found, _: found[statistic]
        if isinstance(node, WindowCall):
            self._windows.append(window := Window(node))
            if not has_aggregate(argument := node.arguments[0]):
                refuse(
                    "window on a survey's rows", "Give it an estimate, as in sum(sum(x)) OVER ()"
                )
            of_groups = self._formula(argument, aggregates)
            return lambda found, arguments: window(of_groups(found, arguments))
        # Estimates are doubles already, and a zero denominator gives null already.
        if isinstance(node, Cast) and node.type_name in _FLOATS:
            return self._formula(node.operand, aggregates, is_whole)
        if name == "/" and given[1].function == "nullif":
            guarded = given[1].arguments
            if [number_of(part) for part in guarded[1:]] == [0]:
                given[1] = guarded[0]
        if (name, len(given)) not in _FUNCTIONS or not _is_bare_call(node):
            raise QueryError(
                f"{title_of(node)} can't be part of an estimate. Aggregates combine only with "
                "numbers, keys, + - * /, powers, ln, exp and sqrt. Put anything else inside an "
                "aggregate, or apply it to the result, as with round."
            )
        apply, inner = _FUNCTIONS[name, len(given)], [self._formula(n, aggregates) for n in given]

        def formula(
            found: Mapping[Statistic, Linearized], arguments: list[Linearized]
        ) -> Linearized:
            values = [part(found, arguments) for part in inner]
            if name not in ("+", "-", "*", "/"):
                arguments.append(values[0])
            return apply(*values)

        return formula


def _is_of_keys(node: Node) -> bool:
    """True for an expression in columns and no aggregate, which must be the groups' keys."""
    parts = list(nodes(node))
    return any(part.names for part in parts) and not any(
        is_aggregate(part) or isinstance(part, WindowCall | Subquery) for part in parts
    )


def _one_quantile(node: Node) -> Node:
    """`quantile(x, [0.1, 0.9])[2]` as `quantile(x, 0.9)`. Any other expression stays as it is."""
    if node.operator != "element" or listed_q(call := node.operands[0]) is None:
        return node
    q = parsed("a[b]", a=call.arguments[-1], b=node.operands[1])
    return call.but(arguments=[*call.arguments[:-1], q])


def listed_q(node: Node) -> list[float | None] | None:
    """For a call that asks for a list of quantiles, each q in the order written."""
    given = constant_of(node.arguments[-1]) if node.function in _TAKING_Q and node.arguments else 0
    return [*map(as_number, given)] if isinstance(given, list | tuple) else None


def _is_bare_call(node: Node) -> bool:
    return isinstance(node, FunctionCall) and node.is_bare


def _multiple(node: Node) -> float | None:
    """The number that an expression multiplies its one aggregate by, if that is all it does."""
    if is_aggregate(node):
        return 1
    if isinstance(node, Cast):
        return _multiple(node.operand)
    name, given = node.function, node.arguments
    if name in ("+", "-") and len(given) == 1:
        inner = _multiple(given[0])
        return inner and (-inner if name == "-" else inner)
    for part, other in {"*": [given, given[::-1]], "/": [given]}.get(name or "", ()):
        if (inner := _multiple(part)) and (constant := number_of(other)):
            return inner * constant if name == "*" else inner / constant
    return None


def _is_total(node: Node) -> bool:
    """True for a weighted sum of totals and counts, which is a total itself."""
    name = node.function
    if is_aggregate(node):
        return name in TOTALS
    if isinstance(node, Cast):
        return _is_total(node.operand)
    if isinstance(node, WindowCall):
        return _is_total(node.arguments[0])
    given = node.arguments
    estimates = [part for part in given if has_aggregate(part)]
    is_linear = (
        name in ("+", "-")
        or (name == "*" and len(estimates) == 1)
        or (name == "/" and not has_aggregate(given[1]))
    )
    return is_linear and all(map(_is_total, estimates))


def _valid_for_any(choices: Sequence[ValidRows]) -> ValidRows:
    """The rows that at least one of some aggregates takes."""
    common = [one for one in choices[0].required if all(one in c.required for c in choices)]
    rests = {ValidRows(*(one for one in c.required if one not in common)): None for c in choices}
    return ValidRows(*common) if EVERY_ROW in rests else ValidRows(*common, AnyOf(tuple(rests)))


def is_estimable(node: Node) -> bool:
    """True for arithmetic that `Aggregates` can take, on numbers and aggregates alone."""
    if is_aggregate(node) or number_of(node) is not None:
        return True
    if isinstance(node, Cast):
        return node.type_name in _FLOATS and is_estimable(node.operand)
    name, given = node.function, node.arguments
    return (
        (name, len(given)) in _FUNCTIONS and _is_bare_call(node) and all(map(is_estimable, given))
    )


def _values_of(call: FunctionCall) -> list[Node]:
    """The row-level arguments of an aggregate. An aggregate that we can't estimate is refused."""
    name, given = call.function, call.arguments
    order = call.order_by
    if name in OWN_AGGREGATES:
        return [_income_of(call)]
    if name not in (*_OF_ONE, *_OF_TWO, *_COUNTS, *_QUANTILES):
        found = (advice for names, advice in _INSTEAD.items() if name in names)
        others = "Write sum, avg, count, median, quantile_disc, variance, stddev, corr or geomean"
        refuse(f"{name}()", next(found, others))
    if not call.is_positional:
        refuse(
            "dotted call or named argument in an aggregate",
            f"Write {name.removesuffix('_star')}(x)",
        )
    if call.distinct:
        refuse(
            f"{name}(DISTINCT …), which weights can't estimate",
            "To count households, say, count one row of each with count(*) FILTER (…)",
        )
    # This is how percentile_disc(q) WITHIN GROUP (ORDER BY x) parses.
    if name in _TAKING_Q and len(given) == len(order) == 1 and not order[0].descends:
        given, order = [order[0].expression, *given], []
    if order or call.exports_state:
        refuse(f"ORDER BY or EXPORT_STATE in {name}()", "Leave it out")
    expected = 2 if name in (*_TAKING_Q, *_OF_TWO) else 0 if name == "count_star" else 1
    if len(given) != expected:
        raise QueryError(f"{title_of(call)} has the wrong number of arguments.")
    if any(map(has_aggregate, [*given, *filter(None, [call.filter])])):
        refuse("aggregate inside an aggregate", "Combine them with arithmetic instead")
    if name in _COUNTS_IF:
        return [parsed("CAST(a AS BOOLEAN)", a=given[0])]
    return given if name in _OF_TWO else given[:1]


def _q_of(call: Node) -> tuple[float, ...]:
    if call.function == "median":
        return (0.5,)
    given = call.arguments[-1]
    numbers = listed_q(call) or [number_of(given)]
    return read_q(title_of(given) if None in numbers else numbers)


def _income_of(call: FunctionCall) -> Node:
    """The variable that a call measures."""
    name, given = call.function, call.arguments
    if call.distinct or call.order_by or call.exports_state:
        refuse(f"DISTINCT, ORDER BY or EXPORT_STATE in {name}()", "Leave it out")
    if any(map(has_aggregate, [*given, *filter(None, [call.filter])])):
        refuse("aggregate inside an aggregate", "Leave line out, for a share of the median")
    _options(call)
    return given[0]


def _measure(
    label: str, valid: ValidRows, y: Column, call: FunctionCall, column: Callable[[Node], Column]
) -> Statistic:
    """The statistic of `gini`, `poverty` or `share_ratio`. `y` is NULL outside any FILTER."""
    name = call.function
    options: dict[str, Any] = {}
    for option, node in _options(call).items():
        if option == "within":
            is_list = node.function in ("list_value", "row")
            groups = (column(_named(one)) for one in (node.arguments if is_list else [node]))
            options[option] = {one.name: one.text for one in groups}
        elif (number := number_of(node)) is not None:
            options[option] = number
        else:
            given = column(_named(node))
            options[option] = {given.name: given.text} if option == "line" else given.name
    if name == "poverty":
        return poverty(label, valid, y, unfiltered=column(_income_of(call)), **options)
    return (Gini if name == "gini" else ShareRatio)(label, valid, y, **options)


def _named(node: Node) -> Node:
    """Text in quotes names a column, as it does in `survey(…)`."""
    name = constant_of(node)
    return reference(name) if isinstance(name, str) else node


def _options(call: FunctionCall) -> dict[str, Node]:
    name = call.function
    names = [given.lower() for given in call.argument_names]
    if name == "share_ratio" and names[:2] == ["", ""]:
        names[1] = "q"
    rest = names[1:]
    if names[:1] != [""] or len(set(rest)) < len(rest) or not set(rest) <= set(_NAMED[name]):
        usage = "".join(f", {option} := …" for option in _NAMED[name])
        raise QueryError(f"{title_of(call)} is not right. Write {name}(x{usage}).")
    return dict(zip(names[1:], call.arguments[1:], strict=True))
