"""What every variance method gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from sqlsurvey.basics.arrays import Floats, Ints, Mask
from sqlsurvey.statistics.base import Evaluation, Note


@dataclass(frozen=True)
class Spread:
    """The sampling variance of a statistic's outputs."""

    components: Floats
    """Stages by outputs. NaN where the design gives no variance."""
    df: Floats
    noise: Floats
    """A variance below this can't be told from rounding."""
    notes: tuple[Note, ...] = ()


class Method(Protocol):
    """A way to estimate variance, on one reduction of the rows."""

    def spreads(self, evaluations: Sequence[Evaluation]) -> list[Spread]: ...

    def covariance(self, chosen: Sequence[tuple[Evaluation, Ints]]) -> Floats:
        """The covariances of some outputs of each evaluation, laid end to end."""


def one_unit(evaluation: Evaluation, alone: Mask, unit: str) -> list[Note]:
    """A total shows its variance even from one unit. A mean does not."""
    note = f"the domain lies in one {unit}, so se means little"
    return [] if evaluation.is_total else [(alone, note)]
