"""The user's options for a table, and the headings and cells of a document's figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlsurvey.errors import QueryError, argument, suggestion
from sqlsurvey.report.base import Report
from sqlsurvey.report.characters import printable_lines
from sqlsurvey.report.digits import P_VALUES
from sqlsurvey.report.grids.grid import Cell, Numeral
from sqlsurvey.report.suppression import HIDDEN, flag_of

UNWEIGHTED = "Unweighted n"
FIGURES = {
    # For each name in `show`, its heading and its decimal places. None means the estimate's places.
    "se": ("SE", None),
    "moe": ("Margin of error", None),
    "ci_low": ("Lower limit", None),
    "ci_high": ("Upper limit", None),
    "std": ("SD", None),
    "q1": ("Q1", None),
    "q3": ("Q3", None),
    "cv": ("CV", 3),
    "deff": ("Design effect", 2),
    "deft": ("DEFT", 2),
    "df": ("df", 0),
    "t": ("t", 2),
    "p": ("p", 3),
    "n": (UNWEIGHTED, 0),
    "n_level": ("Unweighted count", 0),
    "n_effective": ("Effective n", 0),
    "weighted_n": ("Weighted n", 0),
    "at_risk": ("At risk", 0),
    "events": ("Events", 0),
    "p_interaction": ("p for interaction", 3),
}
_APART_FROM_ESTIMATES = ("at_risk", "events", "p_interaction")
CHOICES = ("estimate", "spread", "ci", *FIGURES)
_MOST_DECIMALS = 9


@dataclass(frozen=True)
class Style:
    """The options of `Estimates.write`."""

    title: str | None = None
    transpose: bool = False
    show: str | Sequence[str] | None = None
    terms: str | Sequence[str] | None = None
    decimals: int | None = None
    notes: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.title, str | None):
            raise QueryError(argument("title") + f" must be text, not {self.title!r}.")
        if not isinstance(self.transpose, bool):
            raise QueryError(
                argument("transpose") + f" must be True or False, not {self.transpose!r}."
            )
        if not isinstance(self.show, str | list | tuple | None) or self.show in ([], ()):
            raise QueryError(
                argument("show") + f' takes a list like ["estimate", "ci"], not {self.show!r}.'
            )
        terms = self.terms if isinstance(self.terms, list | tuple) else [self.terms]
        if self.terms is not None and not (terms and all(isinstance(t, str) for t in terms)):
            raise QueryError(
                argument("terms") + f" takes a model's term or a list of them, not {self.terms!r}."
            )
        if self.decimals is not None and not (
            type(self.decimals) is int and 0 <= self.decimals <= _MOST_DECIMALS
        ):
            raise QueryError(
                argument("decimals")
                + f" takes a whole number from 0 to {_MOST_DECIMALS}, not {self.decimals!r}."
            )
        notes = self.notes if isinstance(self.notes, list | tuple) else [self.notes]
        if self.notes is not None and not all(isinstance(note, str) for note in notes):
            raise QueryError(
                argument("notes") + f" takes text or a list of texts, not {self.notes!r}."
            )
        for name in self._chosen():
            if name not in CHOICES:
                raise QueryError(
                    argument("show") + f" has no figure {name!r}.{suggestion(str(name), CHOICES)} "
                    f"The figures are {', '.join(CHOICES)}."
                )

    @property
    def chooses_layout(self) -> bool:
        """Whether any option but the title is given."""
        return self != Style(self.title)

    def places_or(self, usual: int) -> int:
        """The decimal places that the user gave, or else the `usual` ones."""
        return usual if self.decimals is None else self.decimals

    def _chosen(self) -> list[str]:
        return [self.show] if isinstance(self.show, str) else list(self.show or ())

    def figures(self, report: Report, usual: Sequence[str]) -> list[str]:
        """The figures to show, in order: those chosen, or else the `usual` ones."""
        has = {*report.table.column_names, "ci", *["spread"] * bool(report.wide)}
        for name in self._chosen():
            if name not in has or name in report.keys:
                raise QueryError(
                    argument("show") + f" asks for {name}, which this result does not have."
                )
        if self._chosen() == ["spread"]:
            raise QueryError(
                "spread is shown beside the estimate. Add estimate to " + argument("show") + "."
            )
        return list(dict.fromkeys(self._chosen() or usual))

    def title_or(self, usual: str) -> str:
        """The title that the user gave, or else the `usual` one."""
        return usual if self.title is None else printable_lines(self.title)


def figure_name(report: Report, name: str) -> str:
    """The heading of any figure but the estimate."""
    return f"{report.confidence * 100:.10g}% CI" if name == "ci" else FIGURES[name][0]


@dataclass(frozen=True)
class Scale:
    """The rounding and unit of one row's estimate, and of its se, limits and margin of error."""

    places: int
    percent: bool = False

    def figure(self, value: float | None, before: str = "", after: str = "") -> Numeral:
        scaled = value * 100 if value is not None and self.percent else value
        return Numeral(scaled, self.places, before, after)

    def bracketed(self, *values: float | None) -> tuple[Numeral, ...]:
        """`(1.2)` or `(1.2, 3.4)`, or nothing if no value is known."""
        if all(value is None for value in values):
            return ()
        return tuple(
            self.figure(value, "(" * (i == 1), ")" if i == len(values) else ",")
            for i, value in enumerate(values, 1)
        )


def cell(report: Report, row: dict[str, Any], name: str, scale: Scale) -> Cell:
    """One figure of one row. It is empty if the row is hidden or has no estimate."""
    if name in ("n", "df"):
        return Cell((Numeral(row[name]),))
    is_lacking = row["estimate"] is None and name not in ("estimate", *_APART_FROM_ESTIMATES)
    if flag_of(report, row) in HIDDEN or is_lacking:
        return Cell()
    if name == "ci":
        return Cell(scale.bracketed(row["ci_low"], row["ci_high"]) or (Numeral(None),))
    places = None if name == "estimate" else FIGURES[name][1]
    if places is None:
        return Cell((scale.figure(row[name]),))
    return Cell((Numeral(row[name], places, is_p=name in P_VALUES),))
