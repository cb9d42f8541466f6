"""The terms that a statistic asks to have totalled: SQL expressions over columns and parameters."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.groups import Grouping
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.engines.templates import added


class Writer(Protocol):
    """The query that operands are written into. `TermWriter` documents the methods."""

    rows: Rows

    def sql(self, operand: "Operand") -> str: ...
    def test(self, valid: "ValidRows") -> str: ...
    def value(self, term: "Term") -> str: ...
    def weight(self, weight: "Weight") -> str: ...
    def intermediate(self, given: "Intermediate") -> str: ...
    def parameter(self, parameter: "Parameter") -> str: ...
    def joined(self, table: Any) -> dict[str, str]: ...
    def replicated(self, operand: Any) -> str: ...


class SqlOperand(Protocol):
    """Anything hashable that can write itself as SQL, and add any steps it needs to the query."""

    def sql(self, writer: Writer) -> str: ...


Operand = Column | float | SqlOperand
"""A number on each row. A user's column is read as a double."""

_ARITHMETIC = r"\{\w+\}|exp\(|[-+*/\d ()]"
PASSES_NAN = re.compile(rf"({_ARITHMETIC})*")
"""An expression of only operators and exp is NaN whenever an operand is."""
PASSES_NULL = re.compile(rf"({_ARITHMETIC}|<=?(?!>)|CAST|AS INTEGER|AS DOUBLE)*")
"""The same is true of NULL, which also passes through comparisons and casts."""
PRODUCT = re.compile(r"\{\w+\} \* \{\w+\}")


@dataclass(frozen=True, init=False)
class Expression:
    """SQL that every engine reads, with a name in braces for each operand.

    Example:
        Expression("{y} - {mean}", y=Column("income"), mean=sample.parameter("mean", means))
    """

    text: str
    operands: tuple[tuple[str, Operand], ...]

    def __init__(self, text: str, /, **operands: Operand) -> None:
        object.__setattr__(self, "text", text)
        object.__setattr__(self, "operands", tuple(operands.items()))

    def sql(self, writer: Writer) -> str:
        written = {name: writer.sql(operand) for name, operand in self.operands}
        text = self.text.replace(" AS DOUBLE)", f" AS {writer.rows.session.macros.double})")
        return f"({text.format_map(written)})"

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.text, self.operands))  # Kept, since a deep expression is slow to hash.


@dataclass(frozen=True)
class Alias:
    """A column that an earlier step of our own query has made."""

    name: str

    def sql(self, writer: Writer) -> str:
        return self.name


@dataclass(frozen=True, init=False)
class Parameter:
    """A number that an earlier pass found for each class, such as a domain's mean. NaN is NULL."""

    name: str
    grouping: Grouping
    _numbers: bytes
    """Kept as bytes so that equal parameters compare equal, and share a column in a scan."""

    def __init__(self, name: str, grouping: Grouping, values: Floats) -> None:
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "grouping", grouping)
        object.__setattr__(self, "_numbers", np.asarray(values, np.float64).tobytes())

    @property
    def values(self) -> Floats:
        return np.frombuffer(self._numbers)

    def sql(self, writer: Writer) -> str:
        return writer.parameter(self)


def product(left: Operand, right: Operand) -> Operand:
    """One operand times another."""
    if left == 1 or right == 1:
        return right if left == 1 else left
    return Expression("{left} * {right}", left=left, right=right)


def total_of(addends: Sequence[Operand]) -> Operand:
    """The sum of some operands."""
    operands = {f"part_{n}": addend for n, addend in enumerate(addends)}
    return Expression(added([f"{{{name}}}" for name in operands]), **operands)


@dataclass(frozen=True, init=False)
class ValidRows:
    """The rows on which none of some columns or expressions is missing. They may be of any type."""

    required: tuple[Operand, ...] = field(compare=False)
    _in_any_order: frozenset[Operand]

    def __init__(self, *required: Operand) -> None:
        object.__setattr__(self, "required", tuple(dict.fromkeys(required)))
        object.__setattr__(self, "_in_any_order", frozenset(required))

    @cached_property
    def one(self) -> "Term":
        """The term that is 1 on these rows. Its total is their number in the population."""
        return Term(1, self, name="one")

    def also(self, *required: Operand) -> "ValidRows":
        """Those of these rows that have some further values too."""
        return ValidRows(*self.required, *required)

    def excludes(self, other: "ValidRows") -> bool:
        """True if these rows and the others are known to have none in common."""
        conditions = (one for one in self.required if isinstance(one, Condition))
        return any(one.excludes(theirs) for one in conditions for theirs in other.required)

    def term(self, name: str, value: Operand) -> "Term":
        """The term that is `value` on these rows."""
        return self.one if value == 1 else Term(value, self, name=name)


EVERY_ROW = ValidRows()


class Condition(ABC):
    """An operand that is 1 where a test holds, and missing elsewhere."""

    @abstractmethod
    def test(self, writer: Writer) -> str:
        """SQL that is true or false, and never NULL."""

    def excludes(self, other: Operand) -> bool:
        """True if no row can have both this and the other."""
        return False

    def sql(self, writer: Writer) -> str:
        return f"CASE WHEN {self.test(writer)} THEN 1 END"


@dataclass(frozen=True)
class AnyOf(Condition):
    """True for a row that is in at least one of some sets of valid rows."""

    choices: tuple[ValidRows, ...]

    def test(self, writer: Writer) -> str:
        tests = [f"({writer.test(valid) or 'TRUE'})" for valid in self.choices]
        return f"({added(tests, ' OR ')})"


@dataclass(frozen=True)
class Weight:
    """A row's weight: the design's, times the factors of the weighting steps."""

    without: frozenset[int] = frozenset()
    """The steps whose factors are left out, numbered from 1."""
    through: int | None = None
    """The last step that counts, if later ones are left out too."""

    def sql(self, writer: Writer) -> str:
        return writer.weight(self)


@dataclass(frozen=True)
class Intermediate:
    """A number that several terms use, computed once for each row. It is NULL unless `valid`."""

    value: Operand
    valid: ValidRows
    name: str = field(compare=False)

    def sql(self, writer: Writer) -> str:
        return writer.intermediate(self)

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        return tuple(dict.fromkeys(columns_in(Term(self.value, self.valid))))


@dataclass(frozen=True)
class Term:
    """A number to be weighted and totalled. It is `value` on the valid rows, and 0 on the rest."""

    value: Operand
    valid: ValidRows
    weight: Operand = field(default_factory=Weight)
    name: str = field(default="term", compare=False)
    """A word for the term in the SQL's column names."""
    replicates: tuple[int, ...] = ()
    """If the value or the weight varies by replicate: the replicates, from 0, to total it under."""

    def sql(self, writer: Writer) -> str:
        """As an operand of another term, a term is its unweighted value."""
        return writer.value(self)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.value, self.valid, self.weight, len(self.replicates)))


def rows_with_weight(valid: ValidRows, weight: Term = EVERY_ROW.one) -> Term:
    """The term that counts the rows whose weight is not 0."""
    counted = Expression("CASE WHEN abs({w}) > 0 THEN 1e0 ELSE 0e0 END", w=weight.weight)
    return Term(1, valid, counted, "rows", weight.replicates)


def columns_in(operand: Operand) -> Iterator[Column]:
    """The user's columns that an operand reads."""
    if isinstance(operand, Column):
        yield operand
    elif isinstance(operand, Expression):
        for _, inner in operand.operands:
            yield from columns_in(inner)
    elif isinstance(operand, Intermediate):
        yield from operand.columns
    elif isinstance(operand, AnyOf):
        for valid in operand.choices:
            yield from columns_in(valid.one)
    elif isinstance(operand, Term):
        for inner in (operand.value, *operand.valid.required):
            yield from columns_in(inner)


def carried(operand: Operand, by: re.Pattern[str]) -> Iterator[Operand]:
    """The operands that are left when every expression that matches `by` is taken apart.

    With `PASSES_NULL`, they are those whose NULL is sure to make the whole NULL.
    """
    if isinstance(operand, Expression) and by.fullmatch(operand.text):
        for _, inner in operand.operands:
            yield from carried(inner, by)
    else:
        yield operand
