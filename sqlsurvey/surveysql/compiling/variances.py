"""The steps that go from a domain's totals to its estimates, and on to their variances."""

from collections.abc import Sequence

from sqlsurvey.core.stages import StageColumns
from sqlsurvey.engines.templates import added, render
from sqlsurvey.surveysql.compiling.estimates import Estimate
from sqlsurvey.surveysql.compiling.gradient import ONE, times
from sqlsurvey.surveysql.compiling.totals import Totals
from sqlsurvey.variance.singletons import SINGLETON_COUNTS
from sqlsurvey.variance.stage_sums import STRATUM_COUNTS


class _RowsAsUnits(StageColumns):
    """A stage that samples rows, for templates that are given each row as a unit of its own."""

    @property
    def samples_rows(self) -> bool:
        return False


def stage_steps(totals: Totals, estimates: Sequence[Estimate], singleton: str) -> dict[str, str]:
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
                "cells_table": "row_totals" if given.samples_rows else "cells",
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
