"""Compile the table of groups of `query/group_table.py` into one SELECT.

Its steps go from the domains' totals to estimates, variances and limits, and stop the query on
data that contradicts the design.
"""

import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from sqlsurvey.core import safeguards
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.groups import KEPT
from sqlsurvey.core.options import Settings
from sqlsurvey.core.replicates import check_columns
from sqlsurvey.core.stages import StageColumns, ids_of, stages_of
from sqlsurvey.core.terms import EVERY_ROW
from sqlsurvey.core.whole_sample import require_whole_sample
from sqlsurvey.data.relation import Standalone
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.design.values import with_replacement
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.templates import Dialect, added, literal
from sqlsurvey.engines.trees.nodes import Node, WindowCall
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.estimation.result import refuse_predictions
from sqlsurvey.statistics.total import Count
from sqlsurvey.surveysql.compiling.checks import check_steps
from sqlsurvey.surveysql.compiling.clauses import GroupClauses
from sqlsurvey.surveysql.compiling.dbt import PlainlyNamed
from sqlsurvey.surveysql.compiling.estimates import Estimate, EstimateMaker
from sqlsurvey.surveysql.compiling.servers import StandIn, group_types, needs_stand_in
from sqlsurvey.surveysql.compiling.symbolic import ONE, times
from sqlsurvey.surveysql.compiling.totals import CompiledTotals
from sqlsurvey.surveysql.compiling.windows import pair_slopes, pair_steps, rows_taken, window_steps
from sqlsurvey.surveysql.query.aggregates import Aggregates
from sqlsurvey.surveysql.query.answering import EstimatingSelect
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import sql_of, title_of
from sqlsurvey.surveysql.query.group_table import FigureColumn
from sqlsurvey.variance.replication import replicate_factors
from sqlsurvey.variance.singletons import SINGLETON_COUNTS
from sqlsurvey.variance.stage_sums import STRATUM_COUNTS
from sqlsurvey.variance.support import replicate_df

_CONFIDENCE = Settings().confidence
_LIMITS = ("ci_low", "ci_high", "moe")
_NEARLY_NORMAL = 1e15
"""Degrees of freedom that stand for infinitely many."""


def figures_sql(
    estimating: EstimatingSelect, computed_on: Collection[int], dialect: Dialect
) -> tuple[str, dict[str, pa.DataType]]:
    """A query with a row for each group: its keys, and the figures that `estimating` uses.

    For a server, the types of the query's columns are given too.

    `computed_on` are the places of the keys that the query around this one computes with.
    """
    _require_compilable(estimating.dataset)
    wanted = estimating.table.figures
    across = {name for name, one in wanted.items() if _has_window(estimating, one)}
    if estimating.scope.sets and any(wanted[name].name in ("n", "weighted_n") for name in across):
        refuse(
            "n or weighted_n of a window over grouping sets when compiling",
            "Ask for that of the aggregate inside the window",
        )
    # A window sees only the groups that HAVING keeps, so the figures in HAVING come first.
    steps, having = {}, nodes(estimating.having.node) if across and estimating.having else ()
    if tested := {part.bare_name for part in having} & wanted.keys():
        if tested & across:
            refuse("window in HAVING", "Use QUALIFY, or filter in an outer query")
        first = {name: one for name, one in wanted.items() if name in tested}
        steps["window_groups"] = "    " + _figures_sql(estimating, first, (), {}, dialect)[0]
    return _figures_sql(estimating, wanted, computed_on, steps, dialect)


def _has_window(estimating: EstimatingSelect, figure: FigureColumn) -> bool:
    estimate = estimating.table.estimates[figure.estimate]
    return any(isinstance(part, WindowCall) for part in nodes(estimate.node))


def _figures_sql(
    estimating: EstimatingSelect,
    wanted: Mapping[str, FigureColumn],
    computed_on: Collection[int],
    steps: dict[str, str],
    dialect: Dialect,
) -> tuple[str, dict[str, pa.DataType]]:
    """The query for some of the SELECT's figures, which opens with `steps`."""
    dataset, scope = estimating.dataset, estimating.scope
    has_windows = any(_has_window(estimating, one) for one in wanted.values())
    places = sorted({one.estimate for one in wanted.values()})
    wanted = {
        name: replace(one, estimate=places.index(one.estimate)) for name, one in wanted.items()
    }
    aggregates = Aggregates(estimating.column, (), _CONFIDENCE)
    estimates = [estimating.table.estimates[place].node for place in places]
    statistics = [aggregates.statistic(title_of(node), node) for node in estimates]
    statistics = statistics or [Count("count(*)", EVERY_ROW)]
    refuse_predictions(dataset, statistics)
    with dataset.engine.session() as own:
        session = StandIn(own, dataset) if needs_stand_in(dataset, dialect) else own
        reading = PlainlyNamed if dialect == "duckdb" else Standalone
        source = session.relation if isinstance(session, StandIn) else reading(dataset.relation)
        used = [*dataset.numbers(), *scope.where, *(c for s in statistics for c in s.columns)]
        reader = Reader(session, source, used, [*dataset.keys(), *scope.by], dataset.definitions)
        if replicates := dataset.design.replicates:
            check_columns(reader, dataset.numbers()[0], dataset.replicates, replicates)
        require_whole_sample(own, dataset, reader)
        for key in (scope.by[place] for place in computed_on):
            if reader.label(key) or reader.order(key):
                raise QueryError(
                    f"An expression in the group {key.name} can't be compiled, since it would not "
                    "see its labels or its order. Put that expression in GROUP BY or WHERE, or "
                    "in an outer query."
                )

        types = {} if dialect == "duckdb" else group_types(estimating, reader, own)
        write = GroupClauses(types, dialect).sql if types else sql_of
        if isinstance(session, StandIn):
            session.write_for(dialect)
        totals = CompiledTotals(reader, dataset, scope, has_windows)
        maker = EstimateMaker(totals, len(statistics))
        with_deff = {one.estimate for one in wanted.values() if one.name in ("deff", "deft")}
        found = [maker.add(n + 1, one, n in with_deff) for n, one in enumerate(statistics)]
        found += maker.parts
        if source.checks:
            steps["checked_source"] = session.render(
                "surveysql/compiling/source_checks", checks=source.checks
            )
        renamed = source.renamed if isinstance(source, PlainlyNamed) else str
        steps |= {name: renamed(step) for name, step in totals.steps().items()}
        steps |= _estimate_steps(write, estimating, totals, found, "window_groups" in steps)
        steps |= check_steps(dataset.design, totals, bool(source.checks), maker.faults)
        sql = _result(session, dataset, totals, found, wanted, steps)
        if isinstance(session, DuckDBSession):
            sql = session.with_values_written(sql)
        return sql, types


def _require_compilable(dataset: Dataset) -> None:
    dataset.refuse_imputations("Compiled SQL")
    if dataset.generated_replicates:
        raise QueryError(
            "Replicates that were made here can't be compiled. Save them with "
            "write(path, design=...), and compile on that file."
        )
    if dataset.steps:
        raise QueryError(
            "A survey with adjusted weights can't be compiled, since Python solves for them. "
            "Use "
            + argument("run_sql")
            + ". With replicates, you can save the adjusted weights and compile on those."
        )
    if any(stage.is_pairwise for stage in stages_of(dataset.design)):
        raise QueryError(
            "A design with joint probabilities can't be compiled. Use "
            + argument("run_sql")
            + ", or leave out "
            + argument("joint")
            + " and give "
            + argument("variance", "brewer")
            + "."
        )


def _factors(dataset: Dataset) -> list[float]:
    given = dataset.design.replicates
    return replicate_factors(given, len(dataset.replicates)).tolist() if given else []


def _estimate_steps(
    write: Callable[[Node], str],
    estimating: EstimatingSelect,
    totals: CompiledTotals,
    estimates: Sequence[Estimate],
    has_window_groups: bool,
) -> dict[str, str]:
    """The steps from the domains' totals to their estimates, and with replicates the variances."""
    render, replicates = partial(totals.render, totals=totals), totals.weights.replicates
    sums = [*totals.summands, *(f"{r}_{name}" for name in totals.summands for r in replicates)]
    whole = [mask for mask, keys in totals.sets.items() if not keys]
    steps = {
        "domains": render(
            "surveysql/compiling/domains",
            ids=ids_of(totals.stages),
            filtered=KEPT in totals.aliases,
            sums=sums,
            columns=[
                *totals.aliases,
                "positive",
                *totals.counts,
                *sums,
                *totals.extremes,
                *totals.centres,
            ],
            order=[part for n in range(len(totals.keys)) for part in _sorting(totals, n)],
            whole=whole,
        ),
        "totals": render(
            "surveysql/compiling/totals",
            replicates=replicates,
            factors=_factors(estimating.dataset),
        ),
    }
    previous, layers, windows = "totals", totals.workings.layers, totals.workings.windows
    if windows and not has_window_groups:
        steps["window_groups"] = render("surveysql/compiling/window_groups", ranks=_ranks(totals))
    for depth in range(len(layers) + 1):
        for window in (one for one in windows.values() if one.argument.depth == depth):
            steps |= window_steps(estimating, totals, window, previous, write)
            previous = next(reversed(steps))
        if depth < len(layers):
            steps[f"workings_{depth + 1}"] = render(
                "surveysql/compiling/workings", previous=previous, columns=layers[depth]
            )
            previous = next(reversed(steps))
    if windows:
        steps |= pair_steps(totals, estimates, previous)
    steps["estimates"] = render(
        "surveysql/compiling/estimates",
        previous=previous,
        replicates=replicates,
        across=[one for one in estimates if one.has_windows],
    )
    if replicates:
        given = estimating.dataset.design.replicates
        steps["variance_1"] = render(
            "surveysql/compiling/replicate_variance",
            estimates=estimates,
            previous=previous,
            about_mean=given and given.center == "mean",
        )
    return steps


def _ranks(totals: CompiledTotals) -> list[list[str]]:
    return [_sorting(totals, place) for place in range(len(totals.keys))]


def _sorting(totals: CompiledTotals, place: int) -> list[str]:
    """The expressions that sort the domains by one key. A subtotal follows its groups."""
    key, parts = totals.keys[place], []
    if totals.sets:
        parts.append(f"summed & {totals.bit(place, len(totals.keys))}")
    if key.order:
        levels = totals.macros.list_of([totals.macros.text(one) for one in key.order])
        parts.append(totals.macros.place_of(key.value, "text", levels))
    return parts + key.both


def _df_sql(df: float) -> str:
    return "'Infinity'" if df > 1e300 else literal(float(df))


def _result(
    session: Session,
    dataset: Dataset,
    totals: CompiledTotals,
    estimates: Sequence[Estimate],
    wanted: Mapping[str, FigureColumn],
    steps: dict[str, str],
) -> str:
    design, factors = dataset.design, _factors(dataset)
    render = partial(session.render, estimates=estimates, totals=totals, safeguards=safeguards)
    df = None
    if design.replicates:
        df = replicate_df(design.replicates, len(factors))
    else:
        steps |= _stage_steps(totals, estimates, design.singleton)
    if any(one.element_variance for one in estimates):
        steps["whole_sample"] = render(
            "surveysql/compiling/whole_sample", ids=ids_of(totals.stages)
        )
    steps["errors"] = render(
        "surveysql/compiling/errors",
        singleton=design.singleton,
        factors=sum(factors),
        epsilon=sys.float_info.epsilon,
        with_deff="whole_sample" in steps,
        may_be_scaled=all(map(with_replacement, design.stages)),
    )
    figures = {
        name: (
            estimates[one.estimate],
            one.name,
            _CONFIDENCE if one.argument is None else one.argument,
        )
        for name, one in wanted.items()
    }
    levels = list(dict.fromkeys(given for _, kind, given in figures.values() if kind in _LIMITS))
    steps["critical"] = render(
        "surveysql/compiling/critical",
        df=None if df is None else _df_sql(df),
        most=_NEARLY_NORMAL,
        levels=levels,
        tests=bool(levels) or any(kind == "p_value" for _, kind, _ in figures.values()),
    )
    return render(
        "surveysql/compiling/result",
        steps=steps,
        figures=figures,
        levels=levels,
        ranks=_ranks(totals),
    )


class _RowsAsUnits(StageColumns):
    """A stage that samples rows, for templates that are given each row as a unit of its own."""

    @property
    def element_sampling(self) -> bool:
        return False


def _stage_steps(
    totals: CompiledTotals, estimates: Sequence[Estimate], singleton: str
) -> dict[str, str]:
    """For each stage, `scores_1` and `variance_1` and so on. Then any that singletons need."""
    steps, has_windows, render = {}, bool(totals.workings.windows), totals.render
    if not has_windows:
        slopes = {
            f"slope_{one.number}_on_{total}": slope
            for one in estimates
            for total, slope in one.formula.slopes.items()
            if slope != ONE
        }
        steps["slopes"] = render("surveysql/compiling/slopes", slopes=slopes)
    numbers = [one.number for one in estimates]
    counted = SINGLETON_COUNTS if singleton in ("center", "average") else ("singletons",)
    for given in totals.stages:
        stage = _RowsAsUnits(given.number, given.given, given.parent)
        columns = [*map(_score, estimates), *map(_count, estimates)]
        steps[f"scores_{stage.number}"] = render(
            "variance/unit_scores",
            stage={
                "unit_keys": stage.unit_keys + totals.row_id * given.element_sampling,
                "element_sampling": False,
                "is_unequal": stage.is_unequal,
                "size": stage.size,
            },
            columns=columns,
            scan={
                "cells_table": "row_totals" if given.element_sampling else "cells",
                "group_keys": {"are_simple": False, "table": "domains"},
                "groups": {"aliases": totals.aliases},
            },
            slopes="slopes",
            # A row lies in one domain of each grouping set, but a cluster may lie in several.
            add_cells=given is not totals.stages[-1]
            or (has_windows and bool(totals.row_id or not given.element_sampling)),
        )
        steps[f"variance_{stage.number}"] = render(
            "variance/weighted_squares" if stage.is_unequal else "variance/squares",
            steps={"unit_scores": f"SELECT * FROM scores_{stage.number}"},
            stage=stage,
            strata=f"strata_{stage.number}",
            scores=numbers,
            samples=numbers,
            counts={name: STRATUM_COUNTS[name] for name in counted},
        )
    if singleton == "center":
        steps["singletons"] = render(
            "surveysql/compiling/singletons", stage=totals.stages[0], estimates=estimates
        )
    return steps


def _score(estimate: Estimate) -> dict[str, str]:
    formula = estimate.formula
    slopes = pair_slopes(estimate) if formula.workings.windows else formula.slopes
    parts = [
        times(
            ONE if slope == ONE else f"slopes.slope_{estimate.number}_on_{total}",
            f"coalesce(cells.{total}, 0)",
        )
        for total, slope in slopes.items()
    ]
    comment = f"The score of estimate {estimate.number}."
    return {"name": f"z_hi_{estimate.number}", "sql": added(parts), "comment": comment}


def _count(estimate: Estimate) -> dict[str, str]:
    comment = f"The rows that estimate {estimate.number} takes."
    return {
        "name": f"n_valid_{estimate.number}",
        "sql": rows_taken(estimate)
        if estimate.formula.workings.windows
        else f"cells.{estimate.count}",
        "comment": comment,
    }
