"""What a statistic asks to have totalled."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from sqlsurvey.rows.columns import Column


@dataclass(frozen=True)
class Variable:
    """Numbers that are totalled over the same rows: those where none of its columns is missing."""

    value: Column | None = None
    base: Column | None = None
    """A ratio's denominator."""
    needs: tuple[Column, ...] = ()
    """Further columns, of any type, that a valid row has."""
    needs_any: bool = False
    """Whether one of those will do."""
    cutoff: int = 0
    """If not 0, the value counts as 1 up to the domain's cutoff of this number, and 0 above."""
    center: float = 0
    """What is taken off the base."""
    times_base: bool = False
    """Whether the value and the base are each multiplied by the base, as a regression needs."""
    everywhere: bool = False
    """Whether it is totalled outside the subpopulation too."""

    @property
    def columns(self) -> list[Column]:
        return [column for column in (self.value, self.base, *self.needs) if column]

    @property
    def terms(self) -> tuple["Term", ...]:
        present = [Term(self, "value")] * bool(self.value) + [Term(self, "base")] * bool(self.base)
        return (Term(self, "one"), *present)

    @property
    def numerator(self) -> "Term":
        return Term(self, "value" if self.value else "one")

    @property
    def denominator(self) -> "Term":
        return Term(self, "base" if self.base else "one")


class Term(NamedTuple):
    """One of a variable's numbers. Its `one` is 1 on each valid row."""

    variable: Variable
    part: Literal["one", "value", "base"]
