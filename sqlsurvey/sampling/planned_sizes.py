"""The textbook formulas for the size of a sample and of its clusters."""

import math
from typing import Any

from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.basics.numbers import is_number, read_confidence
from sqlsurvey.errors import QueryError, argument


def checked(name: str, value: Any, least: float | None = None, most: float = math.inf) -> float:
    """Validate a finite number from `least` to `most`. With no `least`, it must be above 0."""
    if not (
        is_number(value) and (value > 0 if least is None else value >= least) and value <= most
    ):
        low = "above 0" if least is None else f"of at least {least:g}"
        high = f" and at most {most:g}" if most < math.inf else ""
        raise QueryError(argument(name) + f" takes a number {low}{high}, not {value!r}.")
    return float(value)


def normal_quantile(confidence: float) -> float:
    """The z value of a two-sided interval: 1.96 for a confidence of 0.95."""
    from scipy.special import ndtri

    return float(-ndtri((1 - read_confidence(confidence)) / 2))


@checks_arguments
def sample_size(
    margin: float,
    *,
    sd: float | None = None,
    proportion: float | None = None,
    population: int | None = None,
    confidence: float = 0.95,
    deff: float = 1,
    response_rate: float = 1,
) -> int:
    """How many units to draw, so that a mean or a proportion has a margin of error.

    Args:
        margin: Half the width of the confidence interval, in the variable's units.
        sd: The variable's expected standard deviation. Give this or `proportion`.
        proportion: The expected proportion. 0.5 is the most cautious.
        population: The population's size, which the answer does not exceed.
        confidence: The level of the confidence interval.
        deff: The expected design effect.
        response_rate: The share of the drawn units that are expected to answer.
    """
    if (sd is None) == (proportion is None):
        raise QueryError(
            "Give one of "
            + argument("sd")
            + ", for a mean, and "
            + argument("proportion")
            + " (0.5 if you can't tell)."
        )
    if proportion is not None:
        if not (is_number(proportion) and 0 < proportion < 1):
            raise QueryError(
                argument("proportion") + f" must be strictly between 0 and 1, not {proportion!r}."
            )
        if checked("margin", margin) > 1:
            raise QueryError(
                "A proportion's "
                + argument("margin")
                + f" is at most 1, such as 0.03, not {margin!r}."
            )
        sd = math.sqrt(proportion * (1 - proportion))
    ratio = normal_quantile(confidence) * checked("sd", sd) / checked("margin", margin)
    size = checked("deff", deff) * min(ratio, 1e100) ** 2
    most = math.inf if population is None else checked("population", population, 1)
    size = size / (1 + size / most) / checked("response_rate", response_rate, most=1)
    return int(min(max(math.ceil(size * (1 - 1e-12)), 1), most))


@checks_arguments
def cluster_size(*, cluster_cost: float, element_cost: float, icc: float) -> float:
    """The number of elements in a cluster that gives the least variance for the cost.

    Args:
        cluster_cost: The cost of reaching one more cluster.
        element_cost: The cost of one more element in a cluster.
        icc: The correlation within clusters, as from `Survey.icc`.
    """
    costs = checked("cluster_cost", cluster_cost) / checked("element_cost", element_cost)
    icc = checked("icc", icc, most=1)
    return math.sqrt(costs * (1 - icc) / icc)


@checks_arguments
def design_effect(*, cluster_size: float, icc: float) -> float:
    """The design effect of clusters of a size, given the correlation within them.

    Args:
        cluster_size: The mean number of sampled elements in a cluster.
        icc: The correlation within clusters, as from `Survey.icc`.
    """
    others = checked("cluster_size", cluster_size, 1) - 1
    return 1 + others * checked("icc", icc, -1 / max(others, 1), 1)
