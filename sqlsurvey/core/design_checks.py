"""Count the sample's strata and units, and refuse data that contradicts the design.

The counts that show a fault come with the scan. Offenders are looked up only after one does.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from sqlsurvey.basics.matching import place, records, shown
from sqlsurvey.core.faults import NotFiniteError
from sqlsurvey.core.stages import DesignCounts, StageColumns, Strata, design_keys, ids_of
from sqlsurvey.core.weights import Weights
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.design.values import Design
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import SHOWN, DataError, DesignError, argument, counted, listing, warn


def count_design(
    rows: Rows, cells: str, design: Design, stages: Sequence[StageColumns], weights: Weights
) -> DesignCounts:
    """Count and check the sample that `rows` reads, from the table of its cells."""
    session, ids = rows.session, ids_of(stages)
    units = session.stage(
        "core/design/units", cells=cells, keys=design_keys(stages), weight=weights.design_total
    )
    needed = {
        **(stages[-1].ids if stages else {}),
        **{stage.size: stage.size_column.name for stage in stages if stage.size},
    }
    tables: dict[StageColumns | None, str] = {}
    for stage in stages:
        tables[stage] = session.stage(
            "core/design/strata",
            units=units,
            stage=stage,
            ids=ids,
            parents=tables.get(stage.parent),
        )
    [found] = session.records(
        "core/design/counts", units=units, ids=ids, needed=needed, stages=tables
    )
    _check_weights(rows, found, design, weights.design)
    for alias, name in needed.items():
        if missing := found[f"missing_{alias}"]:
            remedy = ", or give those rows the weight 0" if design.weight else ""
            raise DesignError(
                f"{name} is missing on {counted(missing, 'sampled row')}, and the design needs "
                f"it. Fill it in{remedy}."
            )
    every: list[Strata] = []
    for stage in stages:
        names = ("strata", "units", "df", "singletons", "certain", "largest")
        counts = (found.get(f"{name}_{stage.number}", 0) for name in names)
        every.append(Strata(stage, tables[stage], *counts))
        if found.get(f"faulty_{stage.number}"):
            _refuse_sizes(session, every[-1])
    for strata in every:
        _check_singletons(session, strata, design)
    return DesignCounts(
        units, tuple(every), *map(found.__getitem__, ("used", "positive", "unweighted", "weight"))
    )


def _check_weights(rows: Rows, found: Mapping[str, Any], design: Design, weight: str) -> None:
    name = f"The weight {design.weight}"
    if not found["total"]:
        raise DataError("The source has no rows.")
    if not math.isfinite(found["weight"] or 0):
        raise NotFiniteError(f"{name} is infinite on some rows.")
    if found["negative"] and design.negative_weights == "error":
        offenders = rows.session.fetch(
            "core/design/negative", steps=rows.steps, weight=weight, limit=SHOWN
        )
        count = offenders["offenders"][0].as_py()
        values = listing([shown(value) for value in offenders["weight"].to_pylist()])
        raise DesignError(
            f"{name} is negative on {counted(count, 'row')}: {values}. A weight is positive, or "
            "0 for a row that does not count. If these are meant, as after linear calibration, "
            "give " + argument("negative_weights", "keep") + "."
        )
    if not found["positive"]:
        raise DesignError(f"{name} is not positive on any of the {counted(found['total'], 'row')}.")
    if found["weight"] <= 0:
        raise DesignError(
            f"{name} adds up to {found['weight']:.3g}, which is no population's size. "
            "Check its negative values."
        )
    if not 1e-100 < found["weight"] < 1e100:
        raise DesignError(
            f"{name} adds up to {found['weight']:.3g}, which is beyond use. Scale it."
        )
    if found["unweighted"]:
        warn(f"{name} is missing on {counted(found['unweighted'], 'row')}, left out.")


def _refuse_sizes(session: Session, strata: Strata) -> None:
    stage = strata.stage
    found = records(session.fetch("core/design/faulty", strata=strata, limit=SHOWN))
    fault, total = found[0]["fault"], found[0]["offenders"]
    name = f"The {stage.size_kind} {stage.size_column.name}"
    examples = []
    for row in (row for row in found if row["fault"] == fault):
        least, most = shown(row["least"]), shown(row["most"])
        values = least if least == most else f"{least} to {most}"
        sampled = f" for {counted(row['n_h'], 'unit')}" if fault == "small" else ""
        examples.append(f"{place(stage.ids, row)} ({values}{sampled})")
    where = f"{counted(total, 'stratum', 'strata')}: {listing(examples, total, '; ')}"
    if fault == "infinite":
        raise DataError(f"{name} is infinite in {where}.")
    if fault == "missing":
        raise DesignError(
            f"{name} is missing for a unit of weight 0, which still counts in the variance, in "
            f"{where}. Fill it in."
        )
    if fault == "small":
        raise DesignError(
            f"{name} is below the number of sampled units in {where}. "
            + argument("population")
            + " counts the stratum's units, sampled or not; for a sampling fraction use "
            + argument("rate")
            + "."
        )
    if fault == "range":
        raise DesignError(
            f"{name} is outside (0, 1] in {where}. For a number of units use "
            + argument("population")
            + "."
        )
    if stage.size_kind == "probability":
        raise DesignError(
            f"{name} varies within a unit of {', '.join(stage.given.cluster)}, in {where}. "
            "It is the probability of the whole unit."
        )
    raise DesignError(
        f"{name} varies within {where}. It must be one number for each stratum: check "
        + argument("strata")
        + "."
    )


def _check_singletons(session: Session, strata: Strata, design: Design) -> None:
    stage = strata.stage
    if not strata.singletons or (stage.number == 1 and design.singleton in ("center", "average")):
        return
    found = records(session.fetch("core/design/singletons", strata=strata, limit=SHOWN))
    names = listing([place(stage.ids, row) for row in found], strata.singletons, "; ")
    strata_have = counted(strata.singletons, "stratum has", "strata have")
    if stage.number > 1:
        warn(f"At stage {stage.number}, {strata_have} one unit, which adds no variance: {names}.")
        return
    problem = f"{strata_have} one sampled unit, from which no variance can be estimated: {names}."
    if design.singleton == "error":
        raise DesignError(
            f"{problem} Merge strata, or set "
            + argument("singleton")
            + " to 'center' or 'average'."
        )
    if strata.singletons == strata.count:
        warn(
            f"{problem} There is no other stratum, so se is null. Check "
            + argument("strata")
            + " and "
            + argument("cluster")
            + "."
        )
    else:
        warn(
            f"{problem} It counts as zero; "
            + argument("singleton", "center")
            + " or 'average' is more cautious."
        )
