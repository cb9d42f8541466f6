"""`Design`, `Stage` and `Replicates`: immutable descriptions of how a sample was drawn.

Their arguments are checked here. Checks against the data come later, when a survey reads it.
"""

import inspect
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal, get_args

from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.basics.keywords import Names as Names
from sqlsurvey.design import files, toml_file
from sqlsurvey.errors import DesignError, argument, message_of, require_choice

Quantity = str | float
Singleton = Literal["zero", "center", "average", "error"]
NegativeWeights = Literal["error", "keep"]
Variance = Literal["yates-grundy", "horvitz-thompson", "brewer", "poisson"]

ReplicateMethod = Literal["brr", "fay", "jk1", "jk2", "jkn", "sdr", "bootstrap", "custom"]

PAIRWISE = ("yates-grundy", "horvitz-thompson")
"""The variance estimators that need joint inclusion probabilities."""


def _names(name: str, value: Names | None) -> tuple[str, ...]:
    """Validate an argument that takes one column name or several, and return a tuple."""
    if value is None:
        return ()
    given = list(value.values()) if isinstance(value, Mapping) else value
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(one, str) and one.strip() for one in names):
        raise DesignError(
            argument(name) + f" takes a column's name or a list of them, not {value!r}."
        )
    return names


def _quantity(name: str, value: object, most: float = math.inf) -> Quantity | None:
    """Validate an argument that takes a column name or a positive number up to `most`."""
    if value is None or (isinstance(value, str) and value.strip()):
        return value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise DesignError(argument(name) + f" takes a column's name or a number, not {value!r}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not (0 < number <= most and math.isfinite(number)):
        bounds = "in (0, 1]" if most == 1 else "positive and finite, not zero or negative"
        raise DesignError(argument(name) + f" is {value}, but must be {bounds}.")
    return int(number) if number.is_integer() and number < 2**53 else number


def _number(name: str, value: object, zero: bool = False) -> float:
    """Validate an argument that takes a positive number, or also 0 if `zero` is true."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise DesignError(argument(name) + f" takes a number, not {value!r}.")
    found = 0 if zero and value == 0 else _quantity(name, value)
    assert isinstance(found, int | float)
    return found


def _set_fields(instance: object, **fields: object) -> None:
    """Set the fields of a frozen dataclass from its `__init__`."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


@checks_arguments
@dataclass(frozen=True, init=False, repr=False)
class Stage:
    """One stage of sampling.

    With none of `population`, `rate` and `probability`, its units count as drawn with
    replacement, and later stages add nothing to the variance.

    Args:
        strata: The column or columns that give a unit's stratum.
        cluster: The column or columns that identify a unit. Ids need only be unique inside
            their stratum and parent unit. Without it the units are rows, and the stage is last.
        population: The number of units in the stratum, sampled or not.
        rate: The share of the stratum's units that were sampled.
        probability: The unit's inclusion probability. First stage only.
        joint: A source of joint inclusion probabilities, as pairs or as a square table.
        variance: With `probability`: "yates-grundy" (the default when `joint` is given),
            "horvitz-thompson", "brewer" or "poisson". The last two need no `joint`.
    """

    strata: tuple[str, ...]
    cluster: tuple[str, ...]
    population: Quantity | None
    rate: Quantity | None
    probability: Quantity | None
    joint: Any
    variance: Variance | None

    def __init__(
        self,
        *,
        strata: Names | None = None,
        cluster: Names | None = None,
        population: Quantity | None = None,
        rate: Quantity | None = None,
        probability: Quantity | None = None,
        joint: Any = None,
        variance: Variance | None = None,
    ) -> None:
        _set_fields(
            self,
            strata=_names("strata", strata),
            cluster=_names("cluster", cluster),
            population=_quantity("population", population),
            rate=_quantity("rate", rate, most=1),
            probability=_quantity("probability", probability, most=1),
            joint=joint,
            variance="yates-grundy" if variance is None and joint is not None else variance,
        )
        if sum(given is not None for given in (population, rate, probability)) > 1:
            raise DesignError(
                "A stage takes only one of "
                + argument("population")
                + ", "
                + argument("rate")
                + " and "
                + argument("probability")
                + "."
            )
        if probability is not None:
            self._check_unequal()
        elif self.variance is not None:
            raise DesignError(
                argument("joint")
                + " and "
                + argument("variance")
                + " need "
                + argument("probability")
                + ", the unit's own probability."
            )

    def _check_unequal(self) -> None:
        """Check that `variance`, `joint` and `cluster` suit sampling with unequal probabilities."""
        if self.variance is None:
            raise DesignError(
                "With "
                + argument("probability")
                + ", say how to estimate the variance: give "
                + argument("joint")
                + " (the joint probabilities) for "
                + argument("variance", "yates-grundy")
                + " or 'horvitz-thompson', or choose "
                + argument("variance", "brewer")
                + " (an approximation) or 'poisson' (independent draws)."
            )
        require_choice("variance", self.variance, get_args(Variance), DesignError)
        if self.variance not in PAIRWISE:
            if self.joint is not None:
                raise DesignError(
                    argument("variance", self.variance)
                    + " does not use "
                    + argument("joint")
                    + ". Leave one out."
                )
        elif self.joint is None:
            raise DesignError(
                argument("variance", self.variance)
                + " needs "
                + argument("joint")
                + ", the joint probabilities. Without them, use "
                + argument("variance", "brewer")
                + "."
            )
        elif len(self.cluster) != 1:
            raise DesignError(
                argument("joint") + " needs one cluster column, whose values name the pairs' units."
            )

    def __repr__(self) -> str:
        given = {
            name: value[0] if isinstance(value, tuple) and len(value) == 1 else value
            for name, value in vars(self).items()
            if value is not None and not (isinstance(value, tuple) and not value)
        }
        return f"Stage({', '.join(f'{name}={value!r}' for name, value in given.items())})"


@checks_arguments
@dataclass(frozen=True, init=False)
class Replicates:
    """Replicate weights, which stand in for strata and clusters.

    The variance is scale · Σ coefficient · (a replicate's estimate − the centre)².

    Args:
        columns: A list of columns, or a regular expression that matches their whole names.
        method: "brr", "fay", "jk1", "jk2", "jkn", "sdr", "bootstrap" or "custom". It sets `scale`.
        rho: Fay's coefficient, which "fay" needs.
        scale: The variance's factor, in place of the method's own. "custom" needs it.
        coefficients: One number, or one for each replicate. "jkn" needs them.
        multiplier: A number or column that every replicate column is multiplied by: the weight,
            if the columns hold factors, or 0.5 beside a weight that was halved.
        center: The centre: "estimate" (the full sample's) or "mean" (that of the replicates).
        df: The degrees of freedom. The default is one less than the number of replicates.

    Example:
        Design(weight="PWGTP", replicates=Replicates(r"PWGTP\\d+", "sdr"))
    """

    columns: str | tuple[str, ...]
    method: ReplicateMethod
    rho: float | None
    scale: float | None
    coefficients: float | tuple[float, ...] | None
    multiplier: Quantity | None
    center: Literal["estimate", "mean"]
    df: float | None

    def __init__(
        self,
        columns: Names,
        method: ReplicateMethod,
        *,
        rho: float | None = None,
        scale: float | None = None,
        coefficients: float | Iterable[float] | None = None,
        multiplier: Quantity | None = None,
        center: Literal["estimate", "mean"] = "estimate",
        df: float | None = None,
    ) -> None:
        require_choice("method", method, get_args(ReplicateMethod), DesignError)
        require_choice("center", center, ("estimate", "mean"), DesignError)
        if rho is not None and method != "fay":
            raise DesignError(
                argument("method", method)
                + " does not use "
                + argument("rho")
                + ". For Fay's, give "
                + argument("method", "fay")
                + "."
            )
        needed = {"fay": "rho", "jkn": "coefficients", "custom": "scale"}.get(method)
        if needed and {"rho": rho, "coefficients": coefficients, "scale": scale}[needed] is None:
            raise DesignError(
                argument("method", method)
                + " needs "
                + argument(needed)
                + ". See the survey's documentation."
            )
        if rho is not None and (rho := _number("rho", rho, zero=True)) >= 1:
            raise DesignError(argument("rho") + f" is {rho}, but must be at least 0 and below 1.")
        if isinstance(coefficients, Iterable) and not isinstance(coefficients, str | Mapping):
            coefficients = tuple(_number("coefficients", c, zero=True) for c in coefficients)
            if coefficients and not any(coefficients):
                raise DesignError(
                    argument("coefficients") + " are all 0, which would make every variance 0."
                )
        elif coefficients is not None:
            coefficients = _number("coefficients", coefficients)
        _set_fields(
            self,
            columns=_replicate_columns(columns),
            method=method,
            rho=rho,
            scale=None if scale is None else _number("scale", scale),
            coefficients=coefficients,
            multiplier=_quantity("multiplier", multiplier),
            center=center,
            df=df if df in (None, math.inf) else _number("df", df),
        )


def _replicate_columns(columns: Names) -> str | tuple[str, ...]:
    """Validate `columns`: a single string is a regular expression, and a list holds names."""
    if not isinstance(columns, str):
        return _names("columns", columns)
    try:
        re.compile(columns)
    except (re.error, OverflowError, RecursionError) as error:
        raise DesignError(
            argument("columns") + f" is {columns!r}, not a regular expression: {error}."
        ) from None
    return columns


@checks_arguments
@dataclass(frozen=True, init=False)
class Design:
    """How a sample was drawn.

    `strata`, `cluster`, `population` and `rate` are short for one `Stage`.

    Args:
        weight: The sampling weight: a column, an expression or a number (1 for none). If it is
            left out, it is derived from each stage's population, rate or probability.
        strata: The column or columns that give a row's stratum.
        cluster: The column or columns that identify a first-stage unit (PSU) within its stratum.
        population: A column or number: how many units the stratum has, sampled or not. It gives
            the finite population correction.
        rate: Or else the share of the stratum's units that were sampled. With neither, units count
            as drawn with replacement.
        stages: The stages of sampling, first to last.
        replicates: Replicate weights. If given, they alone give the variance.
        singleton: What a first-stage stratum with one unit, not drawn with certainty, adds to
            the variance: "zero" (nothing, with a warning), "center" (its distance from the mean of
            all units), "average" (as much as the other strata do), or "error".
        negative_weights: "error", or "keep" to take rows with a negative weight like any others,
            as some IPUMS files and linear calibration need.

    Example:
        Design(weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
    """

    weight: Quantity | None
    stages: tuple[Stage, ...]
    replicates: Replicates | None
    singleton: Singleton
    negative_weights: NegativeWeights

    def __init__(
        self,
        weight: Quantity | None = None,
        *,
        strata: Names | None = None,
        cluster: Names | None = None,
        population: Quantity | None = None,
        rate: Quantity | None = None,
        stages: Sequence[Stage] | None = None,
        replicates: Replicates | None = None,
        singleton: Singleton = "zero",
        negative_weights: NegativeWeights = "error",
    ) -> None:
        require_choice("negative_weights", negative_weights, get_args(NegativeWeights), DesignError)
        require_choice("singleton", singleton, get_args(Singleton), DesignError)
        single = Stage(strata=strata, cluster=cluster, population=population, rate=rate)
        if stages is None:
            stages = [single]
        elif single != Stage():
            raise DesignError(
                "Give either "
                + argument("stages")
                + ", or "
                + argument("strata")
                + ", "
                + argument("cluster")
                + ", "
                + argument("population")
                + " and "
                + argument("rate")
                + ", but not both."
            )
        if not (
            isinstance(stages, Sequence) and stages and all(isinstance(s, Stage) for s in stages)
        ):
            raise DesignError(f"stages takes a list of one or more Stage(...), not {stages!r}.")
        if not isinstance(replicates, Replicates | None):
            raise DesignError(f"replicates takes Replicates(columns, method), not {replicates!r}.")
        if replicates and weight is None:
            raise DesignError(
                "With replicates, give " + argument("weight") + ": the full sample's weight."
            )
        _set_fields(
            self,
            weight=_quantity("weight", weight),
            stages=tuple(stages),
            replicates=replicates,
            singleton=singleton,
            negative_weights=negative_weights,
        )
        self._check_stages()

    def _check_stages(self) -> None:
        for number, stage in enumerate(self.stages, 1):
            if number < len(self.stages) and not stage.cluster:
                raise DesignError(
                    f"Stage {number} has no cluster, so it samples rows and must be the last."
                )
            if number > 1 and stage.probability is not None:
                raise DesignError(
                    f"Stage {number} has a probability, which only the first stage may have. "
                    "Give "
                    + argument("population")
                    + " or "
                    + argument("rate")
                    + ", or none of them for sampling with replacement."
                )
            if self.weight is None and with_replacement(stage):
                raise DesignError(
                    f"The design has no weight, and stage {number} has no "
                    + argument("population")
                    + ", "
                    + argument("rate")
                    + " or probability to derive one from. Give "
                    + argument("weight")
                    + ", or "
                    + argument("weight", 1)
                    + " for unweighted data."
                )

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, joint: Any = None) -> "Design":
        """Read a design from TOML that `save` or a person wrote, or from an SPSS plan file.

        Args:
            path: The file to read.
            joint: A source of the first stage's joint inclusion probabilities, which a plan with
                UNEQUAL_WOR needs. It takes the place of any that a TOML file gives.
        """
        return files.load(path, _keys(), _from_arguments, joint)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design to `path` as TOML, whole or not at all."""
        with files.saving(to_arguments(self), path):
            pass


def design_text(design: Design) -> str:
    """A design as TOML text, with its paths relative to the root folder."""
    return toml_file.encode(to_arguments(design), Path(Path.cwd().anchor)).decode()


def design_from_text(text: str) -> Design:
    """The inverse of `design_text`."""
    document = toml_file.decode(text.encode(), "The stored design")
    return _from_arguments(toml_file.to_arguments(document, _keys(), Path(Path.cwd().anchor)))


def _keys() -> toml_file.Keys:
    kinds = Design, Stage, Replicates
    return toml_file.Keys(*(tuple(inspect.signature(kind).parameters) for kind in kinds))


def _from_arguments(arguments: dict[str, Any]) -> Design:
    """Build a design from a dict in which the stages and replicates are dicts too."""
    arguments = dict(arguments)
    if "stages" in arguments:
        stages = []
        for number, stage in enumerate(arguments["stages"], 1):
            try:
                stages.append(Stage(**stage))
            except DesignError as error:
                raise DesignError(f"Stage {number}: " + message_of(error)) from None
        arguments["stages"] = stages
    if "replicates" in arguments:
        arguments["replicates"] = Replicates(**arguments["replicates"])
    return Design(**arguments)


def to_arguments(design: Design) -> dict[str, Any]:
    """The inverse of `_from_arguments`."""
    arguments = _fields_in_use(design)
    if design.negative_weights == "error":
        del arguments["negative_weights"]  # The default is not written.
    arguments["stages"] = [_fields_in_use(stage) for stage in design.stages]
    if design.replicates:
        arguments["replicates"] = _fields_in_use(design.replicates)
        if design.stages == (Stage(),):
            del arguments["stages"]
    return arguments


def _fields_in_use(value: Design | Stage | Replicates) -> dict[str, Any]:
    """The fields that are set. A single strata or cluster column is given as a plain name."""
    return {
        name: item[0] if name in ("strata", "cluster") and len(item) == 1 else item
        for name, item in vars(value).items()
        if item is not None and (name == "joint" or item != ())
    }


def with_replacement(stage: Stage) -> bool:
    """True if the stage has no population, rate or probability, so counts as with replacement."""
    return stage.population is None and stage.rate is None and stage.probability is None


def counted_stages(design: Design) -> tuple[Stage, ...]:
    """The stages that contribute to the variance.

    They run up to and including the first stage drawn with replacement, whose variance already
    covers the later ones. With replicate weights there are none.
    """
    if design.replicates:
        return ()
    for number, stage in enumerate(design.stages, 1):
        if with_replacement(stage):
            return design.stages[:number]
    return design.stages
