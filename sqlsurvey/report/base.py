"""`Report`, the input to every output format, and the conversion of its values to text."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal

import pyarrow as pa

from sqlsurvey.basics.notes import Note

Kind = Literal[
    "share", "levels", "choices", "mean", "median", "total", "geometric_mean", "gini", "poverty",
    "share_ratio",
]  # fmt: skip
PERCENTS = ("share", "levels", "choices")
"""The kinds whose estimates are shares of the rows, shown as percents."""
Shape = Literal["", "survival", "curve", "subgroups"]


@dataclass(frozen=True)
class Remark:
    """A row's note in free words, such as a user's rule of reliability. It reads like a `Note`."""

    text: str
    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class ModelLayout:
    """A model's terms, levels and labels, for showing its coefficients as a paper would."""

    family: str
    response: str
    names: tuple[str, ...]
    """The name of each column of the design matrix, as in the result's column `term`."""
    terms: tuple[tuple[str, ...], ...]
    """For each column of the design matrix, its term's factors. The intercept has none."""
    column_levels: tuple[tuple[int, ...], ...]
    """For each column of the design matrix, its level's index in each categorical factor."""
    levels: Mapping[str, tuple[tuple[str, ...], int]]
    """For each categorical factor, its levels and the index of the reference level."""
    labels: Mapping[str, str]
    """The variable labels of the response and the factors that have one, by name."""
    response_levels: tuple[str, ...]
    """Empty unless the model is multinomial or ordinal."""
    response_reference: str | None
    r_squared: float | None
    exponentiated: bool = False
    has_shares: bool = False
    """True if a logistic or probit response is not only 0 and 1."""
    splines: Mapping[str, str] = field(default_factory=dict)
    """For each factor that is a column of a spline's basis, the name of the spline's variable."""


@dataclass(frozen=True)
class TableLayout:
    """A `Table`'s variables, labels and tests, for showing variables one way and groups the other.

    The report's last two keys are the breakdown and the group, which is null for the total.
    """

    kinds: Mapping[str, Kind]
    """The statistic of each variable, in the order of the variables."""
    titles: Mapping[str, str]
    """The labels that the data gives to variables, breakdowns and `by` columns, by their names."""
    tests: pa.Table | None = None
    """The `by` columns, `breakdown`, `variable`, `statistic`, `df1`, `df2` and `p`, or `smd`, or
    both. With choices it has `level` too."""
    letters: float | None = None
    """The level of the tests behind the column `letters`, if there is one."""
    group_letters: Mapping[tuple[str, str], str] = field(default_factory=dict)
    """For each breakdown and group, the letter that stands for it in the column `letters`."""
    names_of_tests: str = ""
    """The names of the methods behind `tests`, for a footnote."""
    bases: Mapping[str, str] = field(default_factory=dict)
    """For each question that has a base of its own, the names of that base's conditions."""
    nets: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For each question that has any, the levels that are nets."""
    row_percents: bool = False
    """True if shares add to 1 across a breakdown's groups, and not down a variable's levels."""

    def is_net(self, row: Mapping[str, Any]) -> bool:
        return row.get("level") in self.nets.get(row["variable"], ())


@dataclass(frozen=True)
class Report:
    """A long table of estimates, with the design, the layout and the notes that explain it."""

    table: pa.Table
    keys: tuple[str, ...] = ()
    """The columns that name a row's domain."""
    heading: tuple[str, ...] = ()
    """Lines that name the design and the subpopulation."""
    confidence: float = 0.95
    interval: str = "wald"
    subtotals: bool = False
    """True if the last key is a GROUPING bit mask, which marks the keys that a row sums over."""
    named: bool = False
    """True if `variable` names the whole estimate, as in a query, and not the column analysed."""
    model: ModelLayout | None = None
    wide: TableLayout | None = None
    flags: Mapping[str, str] = field(default_factory=dict)
    """If the table has the column `flag`, what "suppress" and "caution" mean, as footnotes."""
    notes: Mapping[str, tuple[Note | Remark, ...]] = field(default_factory=dict)
    """For each value of the column `note`, the notes that it was made from."""
    shape: Shape = ""
    """Set if the rows are curves along the last key, or subgroups. These have their own layouts."""
    across: str = ""
    """For curves, the title of the last key, and for subgroups that of the model's term."""
    levels: Mapping[str, str] = field(default_factory=dict)
    """For subgroups of a categorical term, the level that each value of `term` stands for."""
    ratios: str = ""
    """For rows that come from a model, the name of their exp, such as "hazard ratios"."""
    models: tuple[tuple[ModelLayout, int], ...] = ()
    """For stacked models, each one's layout and number of rows. `model` is then the first's, and
    says for all of them whether they are exponentiated."""
    explained: Mapping[str, str] = field(default_factory=dict)
    """For each line of `heading` that only explains one column, that column's name."""

    @property
    def has_estimates(self) -> bool:
        """False for other rows, such as a script's or an allocation's."""
        needed = {"variable", "statistic", "estimate", "se", "ci_low", "ci_high", "df", "n", "note"}
        return needed <= set(self.table.column_names)

    def notes_in(self, value: str | None) -> tuple[Note | Remark, ...]:
        """The notes of a row that has `value` in the column `note`."""
        return self.notes.get(value, (Remark(value),)) if value else ()


def is_numeric(kind: pa.DataType) -> bool:
    """Whether a column of this type is shown as numbers."""
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)


def spelled(value: Any) -> str:
    """A value as text, with all of its digits."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.decode("ascii", "backslashreplace")
    return str(value)
