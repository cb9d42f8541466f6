"""The design with which to analyse the file that a survey writes."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.replicates import matching_columns, scales_differ
from sqlsurvey.core.scan import Request
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.terms import EVERY_ROW
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.names import ColumnNames, find_column
from sqlsurvey.design.values import Design, Replicates, counted_stages
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import DesignError, argument, listing, warn

_WEIGHT = "final_weight"


def weight_names(dataset: Dataset) -> list[str]:
    """The names in the written file of the final weight, and then of each replicate weight."""
    return [_WEIGHT, *(f"{_WEIGHT}_{n + 1}" for n in range(len(dataset.replicates)))]


def columns_needed(session: Session, dataset: Dataset) -> list[str]:
    """The source's columns that the written design reads. With replicates there are none."""
    if dataset.replicates:
        return []
    stages = counted_stages(dataset.design)
    sizes = [size for s in stages for size in (s.population, s.rate, s.probability) if size]
    return _read_by(session, dataset, [*dataset.keys(), *map(Column, sizes)])


def require_possible(session: Session, dataset: Dataset, dropped: Sequence[str]) -> None:
    """Raise if no design would give the written file this survey's standard errors."""
    if dataset.steps and not dataset.replicates:
        raise DesignError(
            f"This survey is {dataset.steps[-1].description}, and only replicates can carry that "
            "into a file's standard errors. Put "
            + argument("make_replicates")
            + " before the first adjustment, or save no design."
        )
    if lacking := [name for name in columns_needed(session, dataset) if name in dropped]:
        raise DesignError(
            f"The design needs {listing(lacking)}, which would be dropped. Keep every column of "
            "the design, or put "
            + argument("make_replicates")
            + " first, so that replicates stand in for them."
        )


def design_of_file(scanner: Scanner, kept: Sequence[str]) -> Design:
    """The design that reproduces this survey's figures from the file, whose columns are `kept`."""
    dataset = scanner.dataset
    design, given = dataset.design, dataset.replication
    if given is None:
        return Design(
            _WEIGHT,
            stages=counted_stages(design),
            singleton=design.singleton,
            negative_weights=design.negative_weights,
        )
    pattern = rf"{_WEIGHT}_\d+"
    columns = tuple(weight_names(dataset)[1:]) if matching_columns(pattern, kept) else pattern
    # The written replicates are full weights. If their totals suggest factors, state multiplier=1.
    multiplier = 1 if scales_differ(_weight_totals(scanner)) else None
    arguments: dict[str, Any] = vars(given) | {"columns": columns, "multiplier": multiplier}
    negative = "keep" if dataset.steps and _least_weight(scanner) < 0 else design.negative_weights
    return Design(_WEIGHT, replicates=Replicates(**arguments), negative_weights=negative)


def warn_of_disclosure(session: Session, dataset: Dataset, dropped: Sequence[str]) -> None:
    """Warn if strata or clusters are dropped, but can be recovered from the replicate weights."""
    if not (dataset.replicates and dropped):
        return
    # Beside given replicates the stages are never read, and may name columns that are not there.
    named = (name for stage in dataset.design.stages for name in (*stage.strata, *stage.cluster))
    ids = [find_column(name, dataset.columns) for name in named]
    ids += _read_by(session, dataset, dataset.keys())
    if hidden := [name for name in dropped if name in ids]:
        warn(
            f"The file lacks {listing(hidden)}, but its replicate weights still reveal which rows "
            "share a unit or a stratum. If that is confidential, merge or mask the units before "
            "making replicates."
        )


def warn_of_needed_nonrespondents(dataset: Dataset) -> None:
    """Warn, after nonrespondents were left out, unless replicates carry their part of the variance.

    A nonrespondent has the weight 0 in every replicate. Under linearisation its score is not 0, and
    its unit counts among the stratum's even if no one in it responded.
    """
    if not dataset.replicates:
        warn(
            "The file leaves out the nonrespondents, whose rows the design needs, so its strata "
            "and clusters will not give this survey's standard errors. Put "
            + argument("make_replicates")
            + " before the first adjustment. Or keep the rows, to repeat the adjustments on the "
            "file, with " + argument("nonrespondents", True) + "."
        )


def _read_by(session: Session, dataset: Dataset, columns: Iterable[Column]) -> list[str]:
    names = ColumnNames(session, dataset.relation.name, dataset.columns)
    return list(dict.fromkeys(name for one in columns for name in names.resolve(one).sources))


def _weight_totals(scanner: Scanner) -> Floats:
    """The sum of the final weight, and then of each replicate."""
    [scan] = scanner.scans([Request((EVERY_ROW.one,))])
    return np.append(scan.sums(EVERY_ROW.one).sum(), scan.replicate_sums(EVERY_ROW.one).sum(axis=0))


def _least_weight(scanner: Scanner) -> float:
    """The least final weight. The design must allow any that calibration made negative."""
    weights = scanner.weights
    [found] = scanner.session.records(
        "core/design/weight_range",
        steps=scanner.rows().steps,
        weights=weights.through_steps,
        still_in=weights.still_in,
    )
    return float(found["least"])
