"""The interface of a model family: its coefficients, likelihood and predictions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from sqlsurvey.basics.arrays import Floats, Ints, Mask
from sqlsurvey.core.terms import Operand
from sqlsurvey.statistics.models.predictors import Curvature, Predictor, Predictors


@dataclass(frozen=True)
class RowLikelihood:
    """One row's log likelihood l, as SQL in its linear predictors η."""

    slopes: Sequence[Operand]
    """∂l/∂η for each predictor."""
    curvature: Curvature
    """−∂²l/∂η², the observed information, by which Newton's method steps."""
    information: Curvature
    """The information that the sandwich variance uses in place of `curvature`."""
    deviance: Operand


@dataclass(frozen=True)
class Coefficients:
    """The layout of one domain's coefficients."""

    columns: Ints
    """Each coefficient's column of the design matrix."""
    levels: Ints | None
    """Each coefficient's response level, or -1. None if the response is a number."""
    absent: Mask
    """Domains by coefficients: where the domain has no rows at that level."""
    order: Ints
    """The coefficients in the order in which they are shown."""


class Family(ABC):
    """A family, set up for one model's response."""

    is_linear = False
    """True if one step of Newton's method is exact."""
    predicts_probability = True

    @abstractmethod
    def coefficients(self, columns: int) -> Coefficients:
        """The coefficients that a design matrix of so many columns gives."""

    @abstractmethod
    def predictors(self, design: Predictors, response: Ints) -> Predictors:
        """The linear predictors, given the design matrix as one, and each cell's response level."""

    @abstractmethod
    def start(self, fitted: Floats, constant: Floats, offset: Floats) -> Floats:
        """First coefficients, given those of least squares for y, for 1 and for any offset."""

    @abstractmethod
    def likelihood(
        self, predictors: Predictors, eta: Sequence[Operand], response: Ints
    ) -> RowLikelihood: ...

    @abstractmethod
    def prediction(
        self, predictors: Predictors, eta: Sequence[Operand], response: Ints
    ) -> tuple[Operand, Sequence[Operand]]:
        """The mean, or the probability of each cell's response level, and its slopes on η."""

    def on_coefficients(self, matrices: Floats) -> Floats:
        """Extend each domain's linear map of the design columns to the family's coefficients."""
        return matrices

    def step_unit(self) -> Floats | float:
        """The size of a large change in a linear predictor."""
        return 1.0

    def deviance_rounding(self) -> Floats | float:
        """A mean deviance that is no more than this can't be told from 0."""
        return 0.0


def only(design: Predictors) -> Predictor:
    """The design matrix's own predictor."""
    [predictor] = design.each
    return predictor
