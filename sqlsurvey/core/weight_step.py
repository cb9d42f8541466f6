"""What every weighting step is."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from sqlsurvey.core.groups import Key
from sqlsurvey.core.scores import Scores
from sqlsurvey.core.terms import Term
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows

if TYPE_CHECKING:
    from sqlsurvey.core.cells import Scan


class WeightStep(Protocol):
    """An adjustment that has been worked out on the sample, and that each call applies.

    Weights go through the steps from the first to the last, and scores from the last to the first.
    """

    @property
    def number(self) -> int:
        """Its place among the steps, from 1."""

    @property
    def description(self) -> str: ...

    @property
    def columns(self) -> Sequence[Column]:
        """The user's columns that it reads."""

    @property
    def paths(self) -> tuple[Path, ...]:
        """The local files that it came from, which no output may replace."""

    @property
    def weight_sums(self) -> tuple[float, float]:
        """The sum of the weights before it and after it, by which a change in the data shows."""

    @property
    def relative_error(self) -> float:
        """How far the adjusted weights miss their aim. Replicates differ by as much from that."""

    @property
    def keys(self) -> tuple[Key, ...]:
        """What a scan must also group by, for `scores`."""

    @property
    def controls(self) -> tuple[Term, ...]:
        """The terms that `scores` adds to a score."""

    def moments(self, term: Term) -> Sequence[Term]:
        """What a scan must also total, for `scores` to adjust a score that has this term."""

    def weights(self, rows: Rows, before: Sequence[str], after: Sequence[str]) -> None:
        """Add SQL that makes each weight in `after` from that in `before`.

        It also makes `factor_<number>`: what the full sample's weight is multiplied by.
        """

    def scores(self, scores: Scores, scan: "Scan") -> Scores:
        """Scores that take account of this step's having been worked out on the sample."""
