"""What every weighting step is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from sqlsurvey.core.groups import Key
from sqlsurvey.core.scores import Scores
from sqlsurvey.core.terms import Term
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows

if TYPE_CHECKING:
    from sqlsurvey.core.cells import Scan


@dataclass(frozen=True, eq=False)
class WeightStep(ABC):
    """An adjustment that has been worked out on the sample, and that each call applies.

    Weights go through the steps from the first to the last, and scores from the last to the first.
    A step that gives only its weights has factors that count as fixed.
    """

    number: int
    """Its place among the steps, from 1."""
    description: str
    weight_sums: tuple[float, float]
    """The sum of the weights before it and after it, by which a change in the data shows."""
    paths: tuple[Path, ...] = field(default=(), kw_only=True)
    """The local files that it came from, which no output may replace."""
    relative_error: float = field(default=0, kw_only=True)
    """How far the adjusted weights miss their aim. Replicates differ by as much from that."""
    drops_rows: ClassVar[bool] = False
    """True if the rows that it gives the factor 0 no longer count in `n`."""

    @property
    @abstractmethod
    def columns(self) -> Sequence[Column]:
        """The user's columns that it reads."""

    @abstractmethod
    def weights(self, rows: Rows, before: Sequence[str], after: Sequence[str]) -> None:
        """Add SQL that makes each weight in `after` from that in `before`.

        It also makes `factor_<number>`: what the full sample's weight is multiplied by.
        """

    @property
    def may_turn_negative(self) -> bool:
        """True if a factor could be below 0."""
        return False

    @property
    def keys(self) -> tuple[Key, ...]:
        """What a scan must also group by, for `scores`."""
        return ()

    @property
    def controls(self) -> tuple[Term, ...]:
        """The terms that `scores` adds to a score."""
        return ()

    def moments(self, term: Term) -> Sequence[Term]:
        """What a scan must also total, for `scores` to adjust a score that has this term."""
        return ()

    def scores(self, scores: Scores, scan: "Scan") -> Scores:
        """Scores that take account of this step's having been worked out on the sample."""
        return scores
