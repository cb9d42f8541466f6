"""Count the sample's strata and units, and refuse data that contradicts the design.

The counts that show a fault come with the scan. Offenders are looked up only after one does.
"""

import math
from collections.abc import Mapping
from typing import Any

from sqlsurvey.basics.matching import place, records, shown
from sqlsurvey.design.values import Design
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import SHOWN, DataError, DesignError, counted, listing, warn
from sqlsurvey.reduction.layout import Layout, Strata, Tier, design_keys, ids_of
from sqlsurvey.rows.query import Rows


class NotFiniteError(DataError):
    """A sum is infinite or NaN. After a trusting scan, the cause may be a mere missing value."""


def lay_out(rows: Rows, cells: str, design: Design, tiers: tuple[Tier, ...], weight: str) -> Layout:
    """The layout of the sample that `rows` reads and `cells` summarises, by the alias `weight`."""
    session, ids = rows.session, ids_of(tiers)
    frame = session.stage("layout/frame", cells=cells, keys=design_keys(tiers))
    needed = {
        **(tiers[-1].ids if tiers else {}),
        **{tier.size: tier.size_column.name for tier in tiers if tier.size},
    }
    tables: list[str] = []
    for tier, parent in zip(tiers, (None, *tiers), strict=False):
        above = {"parent": parent, "parent_table": tables[-1] if tables else None}
        tables.append(session.stage("layout/strata", frame=frame, tier=tier, ids=ids, **above))
    [found] = session.records("layout/counts", frame=frame, ids=ids, needed=needed, stages=tables)
    _check_weights(rows, found, design, weight)
    for alias, name in needed.items():
        if missing := found[f"missing_{alias}"]:
            remedy = ", or give those rows the weight 0" if design.weight else ""
            raise DesignError(
                f"{name} is missing on {counted(missing, 'sampled row')}, and the design needs "
                f"it. Fill it in{remedy}."
            )
    stages: list[Strata] = []
    for tier, table in zip(tiers, tables, strict=True):
        counts = (found[f"{name}_{tier.number}"] for name in ("strata", "units", "df", "lone"))
        stages.append(Strata(tier, table, *counts))
        if found[f"faulty_{tier.number}"]:
            _refuse_sizes(session, stages[-1])
    for strata in stages:
        _check_lone(session, strata, design)
    return Layout(frame, tuple(stages), found["used"], found["positive"], found["weight"])


def _check_weights(rows: Rows, found: Mapping[str, Any], design: Design, weight: str) -> None:
    name = f"The weight {design.weight}"
    if not found["total"]:
        raise DataError("The source has no rows.")
    if not math.isfinite(found["weight"] or 0):
        raise NotFiniteError(f"{name} is infinite on some rows.")
    if found["negative"]:
        offenders = rows.session.fetch(
            "layout/negative", steps=rows.steps, weight=weight, limit=SHOWN
        )
        count = offenders["offenders"][0].as_py()
        values = listing([shown(value) for value in offenders["weight"].to_pylist()])
        raise DesignError(
            f"{name} is negative on {counted(count, 'row')}: {values}. "
            "A weight is positive, or 0 for a row that does not count."
        )
    if not found["positive"]:
        raise DesignError(f"{name} is not positive on any of the {counted(found['total'], 'row')}.")
    if not 1e-100 < found["weight"] < 1e100:
        raise DesignError(
            f"{name} adds up to {found['weight']:.3g}, which is beyond use. Scale it."
        )
    if found["unweighted"]:
        warn(f"{name} is missing on {counted(found['unweighted'], 'row')}, left out.")


def _refuse_sizes(session: Session, strata: Strata) -> None:
    tier = strata.tier
    found = records(session.fetch("layout/faulty", strata=strata, limit=SHOWN))
    fault, total = found[0]["fault"], found[0]["offenders"]
    name = f"The {tier.sizing} {tier.size_column.name}"
    examples = []
    for row in (row for row in found if row["fault"] == fault):
        least, most = shown(row["least"]), shown(row["most"])
        values = least if least == most else f"{least} to {most}"
        sampled = f" for {counted(row['sampled'], 'unit')}" if fault == "small" else ""
        examples.append(f"{place(tier.ids, row)} ({values}{sampled})")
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
            f"{name} is below the number of sampled units in {where}. population counts the "
            "stratum's units, sampled or not; for a sampling fraction use rate."
        )
    if fault == "range":
        raise DesignError(
            f"{name} is outside (0, 1] in {where}. For a number of units use population."
        )
    if tier.sizing == "probability":
        raise DesignError(
            f"{name} varies within a unit of {', '.join(tier.stage.cluster)}, in {where}. "
            "It is the probability of the whole unit."
        )
    raise DesignError(
        f"{name} varies within {where}. It must be one number for each stratum: check strata."
    )


def _check_lone(session: Session, strata: Strata, design: Design) -> None:
    tier = strata.tier
    if not strata.lone or (tier.number == 1 and design.singleton in ("center", "average")):
        return
    found = records(session.fetch("layout/lone", strata=strata, limit=SHOWN))
    names = listing([place(tier.ids, row) for row in found], strata.lone, "; ")
    strata_have = counted(strata.lone, "stratum has", "strata have")
    if tier.number > 1:
        warn(f"At stage {tier.number}, {strata_have} one unit, which adds no variance: {names}.")
        return
    problem = f"{strata_have} one sampled unit, from which no variance can be estimated: {names}."
    if design.singleton == "error":
        raise DesignError(f"{problem} Merge strata, or set singleton to 'center' or 'average'.")
    if strata.lone == strata.count:
        warn(f"{problem} There is no other stratum, so se is null. Check strata and cluster.")
    else:
        warn(f"{problem} It counts as zero; singleton='center' or 'average' is more cautious.")
