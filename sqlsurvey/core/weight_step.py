"""The interface of a weighting step, and the passage of scores through a chain of steps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.core.groups import Grouping
from sqlsurvey.core.replicate_terms import ReplicateWeights
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.scores import Scores
from sqlsurvey.core.terms import Term
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows


@dataclass(frozen=True, eq=False)
class Response:
    """Who responded at a step of nonresponse, which is a further phase of sampling."""

    classes: Grouping
    rates: Floats
    """Each class's weighted response rate, 1/a."""
    respondents: Floats
    """How many rows or units respond in each class, m."""
    stage: int
    """The last stage whose probability counts in a respondent's. 0 if that probability is 0."""
    by_unit: bool
    """True if that stage's units respond or refuse as a whole, and False if each row does."""

    @property
    def spread(self) -> Floats:
        """(1 − 1/a)·m/(m − 1) for each class. One respondent shows no spread."""
        m = self.respondents
        return np.maximum(1 - self.rates, 0) * quotient(m, m - 1, 0)


@dataclass(frozen=True, eq=False)
class ResponseScores:
    """How much some estimates move if a respondent at one step refuses instead."""

    step: int
    response: Response
    residuals: Scores


@dataclass(frozen=True, eq=False)
class AdjustedScores:
    """Some scores once a step has been taken into account."""

    passed: Scores
    """The part that acts through the weights before the step, which earlier steps adjust too."""
    direct: Scores | None = None
    """Any part that earlier steps have no effect on, such as that of a weight held at a bound."""
    residuals: Scores | None = None
    """For nonresponse, the respondents' scores less their class's mean."""


@dataclass(frozen=True, eq=False)
class WeightStep(ABC):
    """An adjustment that has been worked out on the sample, and that each call applies.

    Weights go through the steps from the first to the last, and scores from the last to the first.
    """

    number: int
    """The step's place in the chain, from 1."""
    description: str
    weight_sums: tuple[float, float]
    """The sum of the weights before the step and after it, to detect changed data."""
    paths: tuple[Path, ...] = field(default=(), kw_only=True)
    """The local files that the step's totals came from, which no output may replace."""
    relative_error: float = field(default=0, kw_only=True)
    """The share by which the weights miss the known totals. It is noise in replicates' variance."""
    drops_rows: bool = field(default=False, kw_only=True)
    """True if rows whose factor is 0 no longer count in `n`."""
    response: Response | None = field(default=None, kw_only=True)
    """The response rates and respondents, if some rows did not respond at this step."""

    @property
    @abstractmethod
    def columns(self) -> Sequence[Column]:
        """The user's columns that the step reads."""

    @property
    def ids(self) -> Sequence[Column]:
        """Any columns that the step reads as ids, such as a household's."""
        return ()

    @abstractmethod
    def add_weight(self, rows: Rows, before: str, after: str) -> None:
        """Add SQL that makes the full sample's weight `after` from the weight `before`.

        The SQL also makes `factor_<number>`, which is their ratio, and `class_<number>`: the class
        by which a row's factors are looked up, or NULL if the step gives the row no factor.
        `profile_<number>` combines the class with any state, such as being held at a bound.
        """

    @abstractmethod
    def replicated(self, before: ReplicateWeights) -> ReplicateWeights:
        """The replicate weights after this step."""

    def prepare_replicates(self, rows: Rows) -> None:  # noqa: B027
        """Add to a query any further columns that `replicated` reads."""

    @property
    def may_turn_negative(self) -> bool:
        """True if a factor could be below 0."""
        return False

    @property
    def keys(self) -> tuple[str]:
        """The further key that a scan needs for `scores`."""
        return (f"profile_{self.number}",)

    @property
    @abstractmethod
    def controls(self) -> tuple[Term, ...]:
        """The terms that `scores` adds to a score."""

    def moments(self, term: Term) -> Sequence[Term]:
        """The further totals that `scores` needs to adjust a score that has this term."""
        return ()

    @abstractmethod
    def scores(self, scores: Scores, scan: Scan) -> AdjustedScores:
        """Scores that take account of this step's having been worked out on the sample."""


def through_steps(
    scores: Scores, steps: Sequence[WeightStep], scan: Scan
) -> tuple[Scores, list[ResponseScores]]:
    """Take scores from the last step to the first. Also gives each nonresponse's residuals."""
    direct, responses = Scores(scores.size), []
    for step in reversed(steps):
        adjusted = step.scores(scores, scan)
        if step.response and adjusted.residuals:
            responses.append(
                ResponseScores(step.number, step.response, adjusted.residuals + direct)
            )
        scores, direct = adjusted.passed, direct + (adjusted.direct or Scores(scores.size))
    return scores + direct, responses
