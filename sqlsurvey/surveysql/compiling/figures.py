"""Compile the table of groups of `query/group_table.py` into one SELECT.

Its steps go from the domains' totals to estimates, variances and limits, and stop the query on
data that contradicts the design.
"""

import sys
from collections.abc import Collection, Mapping, Sequence
from functools import partial

from sqlsurvey.core import safeguards
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.groups import KEPT
from sqlsurvey.core.options import Settings
from sqlsurvey.core.replicates import MOST_SCALE_GAP, SCALE_REMEDY, check_columns
from sqlsurvey.core.stages import StageColumns, ids_of, stages_of
from sqlsurvey.core.terms import EVERY_ROW
from sqlsurvey.core.whole_sample import require_whole_sample
from sqlsurvey.data.relation import Standalone
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.design.values import Design, with_replacement
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.engines.templates import added, literal, render
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.statistics.total import Count
from sqlsurvey.surveysql.compiling.estimates import Estimate, EstimateMaker
from sqlsurvey.surveysql.compiling.symbolic import ONE, times
from sqlsurvey.surveysql.compiling.totals import CompiledTotals
from sqlsurvey.surveysql.query.aggregates import Aggregates
from sqlsurvey.surveysql.query.answering import Question
from sqlsurvey.surveysql.query.expressions import title_of
from sqlsurvey.surveysql.query.group_table import FigureColumn
from sqlsurvey.variance.replication import replicate_factors
from sqlsurvey.variance.singletons import SINGLETON_COUNTS
from sqlsurvey.variance.stage_sums import STRATUM_COUNTS
from sqlsurvey.variance.support import replicate_df

_CONFIDENCE = Settings().confidence
_LIMITS = ("ci_low", "ci_high", "moe")
_SIZE_FAULTS = {
    "infinite": "is infinite",
    "range": "is outside (0, 1]",
    "missing": "is missing for a unit of weight 0",
    "varies": "varies within a stratum or a unit",
    "small": "is below the number of sampled units",
}
_NEARLY_NORMAL = 1e15
"""Degrees of freedom that stand for infinitely many."""


def figures_sql(question: Question, computed_on: Collection[int]) -> str:
    """A query with a row for each group: its keys, and the figures that `question` uses.

    `computed_on` are the places of the keys that the query around this one computes with.
    """
    dataset, scope, wanted = question.dataset, question.scope, question.table.figures
    _require_compilable(dataset)
    aggregates = Aggregates(question.column, (), _CONFIDENCE)
    nodes = [item.node for item in question.table.estimates]
    statistics = [aggregates.statistic(title_of(node), node) for node in nodes]
    statistics = statistics or [Count("count(*)", EVERY_ROW)]
    with dataset.engine.session() as session:
        assert isinstance(session, DuckDBSession)
        source = Standalone(dataset.relation)
        used = [*dataset.numbers(), *scope.where, *(c for s in statistics for c in s.columns)]
        reader = Reader(session, source, used, [*dataset.keys(), *scope.by], dataset.definitions)
        if replicates := dataset.design.replicates:
            check_columns(reader, dataset.numbers()[0], dataset.replicates, replicates)
        require_whole_sample(session, dataset, reader)
        for key in (scope.by[place] for place in computed_on):
            if reader.label(key) or reader.order(key):
                raise QueryError(
                    f"An expression in the group {key.name} can't be compiled, since it would not "
                    "see its labels or its order. Put that expression in GROUP BY or WHERE, or "
                    "in an outer query."
                )

        totals = CompiledTotals(reader, dataset, scope)
        maker = EstimateMaker(totals, len(statistics))
        with_deff = {one.estimate for one in wanted.values() if one.name in ("deff", "deft")}
        found = [maker.add(n + 1, one, n in with_deff) for n, one in enumerate(statistics)]
        found += maker.parts
        steps = {}
        if source.checks:
            steps["checked_source"] = session.render(
                "surveysql/compiling/source_checks", checks=source.checks
            )
        steps |= totals.steps()
        steps |= _estimate_steps(session, dataset, totals)
        steps |= _check_steps(dataset.design, totals, bool(source.checks), maker.faults)
        sql = _result(session, dataset, totals, found, wanted, steps)
        return session.with_values_written(sql)


def _require_compilable(dataset: Dataset) -> None:
    if not isinstance(dataset.engine, DuckDBEngine):
        raise QueryError(
            "A Spark survey can't be compiled, since the SQL is DuckDB's. Open its Parquet files "
            "by their path instead."
        )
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
    session: DuckDBSession, dataset: Dataset, totals: CompiledTotals
) -> dict[str, str]:
    """`domains`, `totals` with a row for each replicate too, and the arithmetic to `estimates`."""
    render, replicates = partial(session.render, totals=totals), totals.weights.replicates
    every = [f"{r}_{name}" for name in totals.summands for r in replicates]
    whole = [mask for mask, keys in totals.sets.items() if not keys]
    steps = {
        "domains": render(
            "surveysql/compiling/domains",
            ids=ids_of(totals.stages),
            filtered=KEPT in totals.aliases,
            sums=[*totals.summands, *every],
            order=[part for n in range(len(totals.keys)) for part in _sorting(totals, n)],
            whole=whole,
        ),
        "totals": render(
            "surveysql/compiling/totals", replicates=replicates, factors=_factors(dataset)
        ),
    }
    for number, columns in enumerate(totals.workings.layers, 1):
        previous = next(reversed(steps))
        steps[f"workings_{number}"] = render(
            "surveysql/compiling/workings", previous=previous, columns=columns
        )
    previous = next(reversed(steps))
    return steps | {
        "estimates": render("surveysql/compiling/estimates", previous=previous, of=replicates)
    }


def _sorting(totals: CompiledTotals, place: int) -> list[str]:
    """What sorts the domains by one key. A subtotal follows its groups."""
    key, parts = totals.keys[place], []
    if totals.sets:
        parts.append(f"summed & {totals.bit(place, len(totals.keys))}")
    if key.order:
        parts.append(f"list_position({literal(list(key.order))}, {key.value})")
    return parts + key.both


def _df_sql(df: float) -> str:
    return "CAST('Infinity' AS DOUBLE)" if df > 1e300 else literal(float(df))


def _result(
    session: DuckDBSession,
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
        steps["variance_1"] = render(
            "surveysql/compiling/replicate_variance",
            previous=[name for name in steps if name.startswith(("totals", "workings"))][-1],
            about_mean=design.replicates.center == "mean",
        )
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
    ranks = [_sorting(totals, place) for place in range(len(totals.keys))]
    return render(
        "surveysql/compiling/result", steps=steps, figures=figures, levels=levels, ranks=ranks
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
    slopes = {
        f"slope_{one.number}_on_{total}": slope
        for one in estimates
        for total, slope in one.formula.slopes.items()
        if slope != ONE
    }
    steps = {"slopes": render("surveysql/compiling/slopes", "duckdb", slopes=slopes)}
    numbers = [one.number for one in estimates]
    counted = SINGLETON_COUNTS if singleton in ("center", "average") else ("singletons",)
    for given in totals.stages:
        stage = _RowsAsUnits(given.number, given.given, given.parent)
        columns = [*map(_score, estimates), *map(_count, estimates)]
        steps[f"scores_{stage.number}"] = render(
            "variance/unit_scores",
            "duckdb",
            stage=stage,
            columns=columns,
            scan={
                "cells_table": "row_totals" if given.element_sampling else "cells",
                "group_keys": {"are_simple": False, "table": "domains"},
                "groups": {"aliases": totals.aliases},
            },
            slopes="slopes",
            add_cells=given is not totals.stages[-1],
        )
        steps[f"variance_{stage.number}"] = render(
            "variance/weighted_squares" if stage.is_unequal else "variance/squares",
            "duckdb",
            steps={"unit_scores": f"SELECT * FROM scores_{stage.number}"},
            stage=stage,
            strata=f"strata_{stage.number}",
            scores=numbers,
            samples=numbers,
            counts={name: STRATUM_COUNTS[name] for name in counted},
        )
    if singleton == "center":
        steps["singletons"] = render(
            "surveysql/compiling/singletons", "duckdb", stage=totals.stages[0], estimates=estimates
        )
    return steps


def _score(estimate: Estimate) -> dict[str, str]:
    parts = [
        times(
            ONE if slope == ONE else f"slope_{estimate.number}_on_{total}",
            f"coalesce(cells.{total}, 0)",
        )
        for total, slope in estimate.formula.slopes.items()
    ]
    comment = f"The score of estimate {estimate.number}."
    return {"name": f"z_hi_{estimate.number}", "sql": added(parts), "comment": comment}


def _count(estimate: Estimate) -> dict[str, str]:
    comment = f"The rows that estimate {estimate.number} takes."
    return {
        "name": f"n_valid_{estimate.number}",
        "sql": f"cells.{estimate.count}",
        "comment": comment,
    }


def _check_steps(
    design: Design, totals: CompiledTotals, checks_source: bool, of_totals: Mapping[str, str]
) -> dict[str, str]:
    """`design_counts`, and `checked`, whose one value can only be had if all is well.

    Args:
        checks_source: True if the query has the step `checked_source`.
        of_totals: Messages, each with its condition on a domain's totals.
    """
    stages, weight = totals.stages, f"The weight {design.weight or 'that the stages give'}"
    needed = {
        **(stages[-1].ids if stages else {}),
        **{stage.size: stage.size_column.name for stage in stages if stage.size},
    }
    faults = {"The source has no rows.": "total = 0"}
    faults[f"{weight} is infinite on some rows."] = "NOT isfinite(weight)"
    if design.negative_weights == "error":
        faults[f"{weight} is negative on some rows."] = "negative > 0"
    faults[f"{weight} is not positive on any row."] = "positive = 0"
    faults[f"{weight} adds up to no population's size."] = "weight NOT BETWEEN 1e-100 AND 1e100"
    for alias, name in needed.items():
        faults[f"{name} is missing on some sampled rows, and the design needs it."] = (
            f"missing_{alias} > 0"
        )
    for stage in (stage for stage in stages if stage.size):
        name = f"The {stage.size_kind} {stage.size_column.name} of stage {stage.number}"
        for fault, text in _SIZE_FAULTS.items():
            faults[f"{name} {text}."] = f"'{fault}' = ANY(faults_{stage.number})"
    if stages and design.singleton == "error":
        faults[
            "A stratum has one sampled unit, from which no variance can be estimated. Merge "
            "strata, or set singleton to 'center' or 'average' and compile again."
        ] = "singletons_1 > 0"
    if replicates := totals.weights.replicates:
        faults["A replicate weight is missing on some sampled rows."] = "lacking_replicates"
    if design.replicates and design.replicates.multiplier is None:
        faults[f"The replicates are on another scale than the weight. {SCALE_REMEDY}"] = (
            f"abs(replicate_scale - 1) > {MOST_SCALE_GAP}"
        )
    infinite = " OR ".join(f"NOT isfinite({name})" for name in totals.summands)
    return {
        "design_counts": render(
            "core/design/counts",
            "duckdb",
            units="units",
            ids=ids_of(stages),
            needed=needed,
            stages={stage: f"strata_{stage.number}" for stage in stages},
        ),
        "checked": render(
            "surveysql/compiling/checked",
            "duckdb",
            checks_source=checks_source,
            faults=faults,
            of_totals={"Some values are infinite, or too large to add up.": infinite, **of_totals},
            stages=[stage for stage in stages if stage.size],
            replicates=replicates,
            replicate_total=added([f"{replicate}_total_weight" for replicate in replicates]),
        ),
    }
