"""The sampling methods, and the validated arguments of one stage of selection."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

from sqlsurvey.basics.numbers import is_number
from sqlsurvey.data.rows.columns import Column, columns, one_column
from sqlsurvey.errors import QueryError, argument, require_choice

MethodName = Literal[
    "srs",
    "srs-wr",
    "bernoulli",
    "systematic",
    "poisson",
    "pps-wr",
    "pps-systematic",
    "pareto",
    "sampford",
]


@dataclass(frozen=True)
class Method:
    """A sampling method."""

    scheme: Literal["ranked", "replaced", "independent", "systematic", "sampford"]
    """The algorithm. Each but "sampford" is a template in `sql_templates/sampling`."""
    unequal: bool = False
    """True if probabilities are proportional to size."""
    approximation: str | None = None
    """A note for the user if the probabilities or variances are approximate."""


METHODS = {
    "srs": Method("ranked"),
    "srs-wr": Method("replaced"),
    "bernoulli": Method("independent"),
    "systematic": Method(
        "systematic", False, "variances are approximate: those of a simple random sample"
    ),
    "poisson": Method("independent", True),
    "pps-wr": Method("replaced", True),
    "pps-systematic": Method("systematic", True, "variances are approximate: Brewer's"),
    "pareto": Method("ranked", True, "probabilities are approximate, as are variances: Brewer's"),
    "sampford": Method("sampford", True),
}


@dataclass(frozen=True)
class Selection:
    """The validated arguments of one stage of selection."""

    name: str
    """The method's name, which is a key of `METHODS`."""
    number: int
    """The stage's number, counted from 1."""
    n: Any
    rate: float | None
    strata: tuple[Column, ...]
    cluster: tuple[Column, ...]
    size: Column | None
    order: tuple[Column, ...]
    seed: int

    @property
    def method(self) -> Method:
        return METHODS[self.name]

    @property
    def stream(self) -> str:
        """The prefix of the strings that are hashed to make this stage's random numbers."""
        return f"{self.seed}:{self.number}"


def read_request(
    name: str,
    number: int,
    n: Any,
    rate: Any,
    strata: Any,
    cluster: Any,
    size: Any,
    order: Any,
    seed: Any,
) -> Selection:
    """Validate the arguments given for stage `number`, which uses the method `name`."""
    require_choice("method", name, tuple(METHODS))
    method = METHODS[name]
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise QueryError(argument("seed") + f" takes a whole number, not {seed!r}.")
    if (n is None) == (rate is None):
        raise QueryError(
            "Give one of "
            + argument("n")
            + ", the units to draw in each stratum, and "
            + argument("rate")
            + ", their share."
        )
    if rate is not None and not (is_number(rate) and 0 < rate <= 1):
        raise QueryError(argument("rate") + f" takes a number above 0 and at most 1, not {rate!r}.")
    strata, cluster = columns("strata", strata, least=0), columns("cluster", cluster, least=0)
    order = columns("order", order, least=0)
    size = None if size is None else one_column("size", size)
    if size and not method.unequal:
        raise QueryError(
            f"{name!r} has equal probabilities, and no use for "
            + argument("size")
            + ". Try 'sampford'."
        )
    if method.unequal and not (size or cluster):
        raise QueryError(
            f"{name!r} needs " + argument("size") + ", which probabilities are in proportion to."
        )
    if order and method.scheme != "systematic":
        raise QueryError(
            f"{name!r} has no use for "
            + argument("order")
            + ", which is for the systematic methods."
        )
    if number > 1 and method.scheme != "replaced" and (method.unequal or name == "bernoulli"):
        raise QueryError(
            f"{name!r} is for the first stage only. Later stages take 'srs', 'systematic', "
            "'srs-wr' or, for unequal probabilities, 'pps-wr'."
        )
    return Selection(name, number, n, rate, strata, cluster, size, order, int(seed))
