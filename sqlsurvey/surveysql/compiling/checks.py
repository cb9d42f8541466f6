"""The steps that stop a compiled query on data that contradicts the design.

They are the refusals of `core/design_checks.py`, `core/faults.py` and `core/replicates.py`.
"""

from collections.abc import Mapping

from sqlsurvey.core.replicates import MOST_SCALE_GAP, SCALE_REMEDY
from sqlsurvey.core.stages import ids_of
from sqlsurvey.design.values import Design
from sqlsurvey.engines.templates import added
from sqlsurvey.surveysql.compiling.totals import CompiledTotals

_SIZE_FAULTS = {
    "infinite": "is infinite",
    "range": "is outside (0, 1]",
    "missing": "is missing for a unit of weight 0",
    "varies": "varies within a stratum or a unit",
    "small": "is below the number of sampled units",
}


def check_steps(
    design: Design, totals: CompiledTotals, checks_source: bool, of_totals: Mapping[str, str]
) -> dict[str, str]:
    """The steps `design_counts` and `checked`. Reading `checked` raises at the first fault.

    Args:
        checks_source: True if the query has the step `checked_source`.
        of_totals: Messages, each with its condition on a domain's totals.
    """
    stages, weight = totals.stages, f"The weight {design.weight or 'that the stages give'}"
    render, is_finite = totals.render, totals.macros.is_finite
    needed = {
        **(stages[-1].ids if stages else {}),
        **{stage.size: stage.size_column.name for stage in stages if stage.size},
    }
    faults = {"The source has no rows.": "total = 0"}
    faults[f"{weight} is infinite on some rows."] = f"NOT {is_finite('weight')}"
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
            faults[f"{name} {text}."] = f"is_{fault}_{stage.number}"
    if stages and design.singleton == "error":
        faults[
            "A stratum has one sampled unit, from which no variance can be estimated. Merge "
            "strata, or set singleton to 'center' or 'average' and compile again."
        ] = "singletons_1 > 0"
    elif stages and design.singleton != "zero" and totals.workings.windows:
        # The rule treats each group of the window by its own strata, which these steps don't.
        faults[
            "A stratum has one sampled unit, and compiled SQL can't apply singleton = "
            f"'{design.singleton}' to a window. Merge strata, write a share as sum(x) FILTER "
            "(condition) / sum(x), or use run_sql."
        ] = "singletons_1 > 0"
    if replicates := totals.weights.replicates:
        faults["A replicate weight is missing on some sampled rows."] = "lacking_replicates"
        faults["A replicate weight is infinite on some rows."] = (
            f"NOT {is_finite('replicate_total')}"
        )
    if design.replicates and design.replicates.multiplier is None:
        faults[f"The replicates are on another scale than the weight. {SCALE_REMEDY}"] = (
            f"abs(replicate_total / {len(replicates)} - weight) > {MOST_SCALE_GAP} * weight"
        )
    infinite = " OR ".join(f"NOT {is_finite(name)}" for name in totals.summands)
    categories = {
        f"{name} has infinite values, which can't be a category.": f"NOT {is_finite(alias)}"
        for name, alias in totals.float_keys.items()
    }
    return {
        "design_counts": render(
            "core/design/counts",
            units="units",
            ids=ids_of(stages),
            needed=needed,
            stages={stage: f"strata_{stage.number}" for stage in stages},
        ),
        "checked": render(
            "surveysql/compiling/checked",
            checks_source=checks_source,
            faults=faults,
            size_faults=_SIZE_FAULTS,
            of_totals={"Some values are infinite, or too large to add up.": infinite}
            | categories
            | dict(of_totals),
            stages=[stage for stage in stages if stage.size],
            replicates=replicates,
            once=totals.once,
            replicate_total=added([f"coalesce({one}_total_weight, 0)" for one in replicates]),
        ),
    }
