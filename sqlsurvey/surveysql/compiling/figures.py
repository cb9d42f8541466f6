"""One SELECT that gives the small table of an estimating query: see `group_table.py`."""

import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

from sqlsurvey.core import safeguards
from sqlsurvey.core.dataset import Dataset, Scope
from sqlsurvey.core.groups import KEPT
from sqlsurvey.core.options import Settings
from sqlsurvey.core.replicates import check_columns
from sqlsurvey.core.stages import ids_of, stages_of
from sqlsurvey.core.terms import EVERY_ROW
from sqlsurvey.core.whole_sample import require_whole_sample
from sqlsurvey.data.base import Standalone
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.design.values import with_replacement
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.engines.templates import literal
from sqlsurvey.engines.trees.nodes import Node
from sqlsurvey.errors import QueryError
from sqlsurvey.statistics.count import Count
from sqlsurvey.surveysql.compiling.checks import check_steps
from sqlsurvey.surveysql.compiling.estimates import Estimate, EstimateMaker
from sqlsurvey.surveysql.compiling.totals import Totals
from sqlsurvey.surveysql.compiling.variances import stage_steps
from sqlsurvey.surveysql.query.aggregates import Aggregates
from sqlsurvey.surveysql.query.expressions import title_of
from sqlsurvey.variance.replication import replicate_factors
from sqlsurvey.variance.support import replicate_df

Wanted = Mapping[str, tuple[int, str, float | None]]
"""For each column: its estimate's place, the figure's name, and any confidence or tested value."""

_CONFIDENCE = Settings().confidence
_LIMITS = ("ci_low", "ci_high", "moe")
_NEARLY_NORMAL = 1e15
"""Degrees of freedom that stand for infinitely many."""


def figures_sql(
    dataset: Dataset,
    scope: Scope,
    estimates: Sequence[Node],
    wanted: Wanted,
    column: Callable[[Node], Column],
    computed_on: Collection[int] = (),
) -> str:
    """A query with a row for each group: its keys, and the figures that are `wanted`.

    Args:
        column: Turns a row-level expression into a column of the survey.
        computed_on: The places of the keys that the query around this one computes with.
    """
    _require_compilable(dataset)
    aggregates = Aggregates(column, (), _CONFIDENCE)
    statistics = [aggregates.statistic(title_of(node), node) for node in estimates]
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

        totals = Totals(reader, dataset, scope)
        maker = EstimateMaker(totals, len(statistics))
        with_deff = {place for place, name, _ in wanted.values() if name in ("deff", "deft")}
        found = [maker.add(n + 1, one, n in with_deff) for n, one in enumerate(statistics)]
        found += maker.parts
        steps = {}
        if source.checks:
            steps["checked_source"] = session.render(
                "surveysql/compiling/source_checks", checks=source.checks
            )
        steps |= totals.steps()
        steps |= _estimate_steps(session, dataset, totals)
        steps |= check_steps(dataset.design, totals, bool(source.checks), maker.faults)
        sql = _result(session, dataset, totals, found, wanted, steps)
        return session.with_values_written(sql)


def _require_compilable(dataset: Dataset) -> None:
    if not isinstance(dataset.engine, DuckDBEngine):
        raise QueryError(
            "A Spark survey can't be compiled, since the SQL is DuckDB's. Open its Parquet files "
            "by their path instead."
        )
    dataset.refuse_imputations("Compiled SQL")
    if dataset.made:
        raise QueryError(
            "Replicates that were made here can't be compiled. Save them with "
            "write(path, design=...), and compile on that file."
        )
    if dataset.steps:
        raise QueryError(
            "A survey with adjusted weights can't be compiled, since Python solves for them. Use "
            "run_sql. With replicates, you can save the adjusted weights and compile on those."
        )
    if any(stage.is_pairwise for stage in stages_of(dataset.design)):
        raise QueryError(
            "A design with joint probabilities can't be compiled. Use run_sql, or leave out joint "
            "and give variance='brewer'."
        )


def _factors(dataset: Dataset) -> list[float]:
    given = dataset.design.replicates
    return replicate_factors(given, len(dataset.replicates)).tolist() if given else []


def _estimate_steps(session: DuckDBSession, dataset: Dataset, totals: Totals) -> dict[str, str]:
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


def _sorting(totals: Totals, place: int) -> list[str]:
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
    totals: Totals,
    estimates: Sequence[Estimate],
    wanted: Wanted,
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
        steps |= stage_steps(totals, estimates, design.singleton)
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
        name: (estimates[place], kind, _CONFIDENCE if given is None else given)
        for name, (place, kind, given) in wanted.items()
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
