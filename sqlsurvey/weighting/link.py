"""The function g that turns a row's linear predictor t into its weight's factor, as SQL."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sqlsurvey.engines.templates import number

_LARGEST_EXPONENT = 200


@dataclass(frozen=True)
class Link:
    """g(t), by the method's name and any bounds on the factor."""

    method: str = "linear"
    low: float | None = None
    high: float | None = None

    def factor(self, t: str) -> str:
        """g(t). It is NULL where t is."""
        low, high = self.low, self.high
        if self.method == "logit":
            assert low is not None and high is not None
            steepness = (high - low) / (1 - low) / (high - 1)
            odds = f"exp(least({number(-steepness)} * ({t}), {_LARGEST_EXPONENT}))"
            shift = number((high - 1) / (1 - low))
            value = f"{number(low)} + {number(high - low)} / (1 + {shift} * {odds})"
        else:
            value = (
                f"1 + {t}" if self.method == "linear" else f"exp(least({t}, {_LARGEST_EXPONENT}))"
            )
            value = value if low is None else f"greatest({value}, {number(low)})"
            value = value if high is None else f"least({value}, {number(high)})"
        # least and greatest pass over NULL.
        return f"({value})" if self == Link() else f"CASE WHEN {t} IS NOT NULL THEN {value} END"

    def derivative(self, g: str) -> str:
        """g′(t), given g(t)."""
        low, high = self.low, self.high
        if self.method == "logit":
            assert low is not None and high is not None
            scale = number(1 / (1 - low) / (high - 1))
            return f"({g} - {number(low)}) * ({number(high)} - {g}) * {scale}"
        slope = g if self.method == "raking" else "1e0"
        bounds = {">": low, "<": high}
        inside = [f"{g} {sign} {number(b)}" for sign, b in bounds.items() if b is not None]
        return f"CASE WHEN {' AND '.join(inside)} THEN {slope} ELSE 0 END" if inside else slope


def predictor(offset: str, controls: Sequence[str], slopes: Iterable[float]) -> str:
    """t: the offset of the row's categories, plus a slope times each numeric control."""
    terms = (f"{number(slope)} * {x}" for slope, x in zip(slopes, controls, strict=True))
    return " + ".join([offset, *terms])
