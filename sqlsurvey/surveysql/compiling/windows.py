"""Compile estimates that take in other domains through a window, such as shares.

Such an estimate has slopes on the totals of each member of its windows. The step `slopes` then has
a row for each pair of a domain and a member, and a unit's score adds up over the members.
"""

from collections.abc import Callable, Sequence

from sqlsurvey.engines.templates import added
from sqlsurvey.engines.trees.nodes import Node, reference
from sqlsurvey.surveysql.compiling.estimates import Estimate
from sqlsurvey.surveysql.compiling.symbolic import ONE, WindowSum, times
from sqlsurvey.surveysql.compiling.totals import CompiledTotals
from sqlsurvey.surveysql.query.answering import EstimatingSelect

_IS_OWN = "pairs.member_id = pairs.target_id"


def window_steps(
    estimating: EstimatingSelect,
    totals: CompiledTotals,
    window: WindowSum,
    previous: str,
    sql_of: Callable[[Node], str],
) -> dict[str, str]:
    """The window's members, and then the rows of the step `previous` with its sums.

    `sql_of` writes an expression in the columns of the table of groups.
    """
    node, is_sum = window.node, window.node.name == "sum"
    frame = estimating.table.rewritten(node.but(arguments=[])).but(
        name="array_agg" if is_sum else node.name,
        arguments=[reference("domain"), *node.arguments[1:]],
    )
    context = {"window": window, "previous": previous, "replicates": totals.weights.replicates}
    return {
        f"{window.name}_members": totals.render(
            "surveysql/compiling/window_members",
            frame=sql_of(frame),
            is_sum=is_sum,
            having=estimating.having and sql_of(estimating.having.node),
            **context,
        ),
        f"with_{window.name}": totals.render("surveysql/compiling/window_sums", **context),
    }


def pair_steps(
    totals: CompiledTotals, estimates: Sequence[Estimate], previous: str
) -> dict[str, str]:
    """`pairs` and `slopes`. The step `previous` has all the workings."""
    columns: dict[str, str] = {}
    for one in estimates:
        columns |= {
            f"slope_{one.number}_on_{total}": slope for total, slope in pair_slopes(one).items()
        }
        columns |= _sample_sizes(one)
    return {
        "pairs": totals.render(
            "surveysql/compiling/pairs", windows=totals.workings.windows.values()
        ),
        "slopes": totals.render(
            "surveysql/compiling/pair_slopes",
            columns=columns,
            previous=previous,
            replicates=totals.weights.replicates,
        ),
    }


def pair_slopes(estimate: Estimate) -> dict[str, str]:
    """An estimate's slope on each of a member's totals, by the chain rule through its windows."""
    windows = estimate.formula.workings.windows
    parts: dict[str, list[str]] = {}
    for column, slope in estimate.formula.slopes.items():
        window = windows.get(column)
        condition = f"pairs.in_{window.name}" if window else _IS_OWN
        for total, inner in (window.argument.slopes if window else {column: ONE}).items():
            product = times(_of("own", slope), _of("other", inner))
            parts.setdefault(total, []).append(f"CASE WHEN {condition} THEN {product} ELSE 0 END")
    return {total: added(sums) for total, sums in parts.items()}


def rows_taken(estimate: Estimate) -> str:
    """How many rows of a member's cell an estimate takes: those of the variable that has most."""
    return _greatest(
        [
            f"CASE WHEN slopes.takes_{estimate.number}_{n} THEN cells.{size.count} ELSE 0 END"
            for n, size in enumerate(estimate.sizes, 1)
        ]
    )


def _sample_sizes(estimate: Estimate) -> dict[str, str]:
    """Whether an estimate takes each aggregate's rows in a member, and their count and weight."""
    slopes, columns, counts = pair_slopes(estimate), {}, []
    for n, size in enumerate(estimate.sizes, 1):
        through = (f"coalesce({slopes[total]}, 0) <> 0" for total in size.totals if total in slopes)
        columns[f"takes_{estimate.number}_{n}"] = takes = f"({' OR '.join([_IS_OWN, *through])})"
        counts.append(f"CASE WHEN {takes} THEN other.{size.count} ELSE 0 END")
    if estimate.has_windows:
        weights = (
            f"WHEN {count} = {_greatest(counts)} AND {count} > 0 THEN other.{size.weight}"
            for count, size in zip(counts, estimate.sizes, strict=True)
        )
        columns[estimate.count] = _greatest(counts)
        columns[estimate.weight] = f"CASE {' '.join(weights)} ELSE 0 END"
    return columns


def _greatest(values: Sequence[str]) -> str:
    return values[0] if len(values) == 1 else f"greatest({', '.join(values)})"


def _of(table: str, slope: str) -> str:
    return slope if slope == ONE else f"{table}.{slope}"
