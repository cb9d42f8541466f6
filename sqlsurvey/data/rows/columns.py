"""The columns and expressions that a user names in a call."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sqlsurvey.errors import QueryError, argument


@dataclass(frozen=True)
class Column:
    """A column's name, a row-level expression or a number, as the user gave it."""

    text: str | float
    name: str = field(default="", compare=False)
    """The column's name in results and messages."""

    def __post_init__(self) -> None:
        if not self.name:
            object.__setattr__(self, "name", str(self.text))


@dataclass(frozen=True)
class ImputedColumn(Column):
    """An imputed variable in one imputation, so that a query can read all of them side by side."""

    member: str = ""
    """The column or expression that holds that imputation."""


def columns(option: str, given: object, least: int = 1) -> tuple[Column, ...]:
    """The columns given as `option`: a string, a list of strings, or a dict that names them."""
    pairs: list[tuple[object, object]]
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, list | tuple):
        pairs = [(text, text) for text in given]
    else:
        pairs = [] if given is None else [(given, given)]
    if len(pairs) < least or not all(isinstance(s, str) and s.strip() for p in pairs for s in p):
        raise QueryError(
            argument(option)
            + " takes a column's name or an expression, a list of them, or a dict that names "
            f"them, not {given!r}."
        )
    found = tuple(Column(str(text), str(name)) for name, text in pairs)
    names = [column.name for column in found]
    if len(set(names)) < len(names):
        raise QueryError(argument(option) + f" has {max(names, key=names.count)!r} more than once.")
    return found


def one_column(option: str, given: object) -> Column:
    """The single column given as `option`."""
    found = columns(option, given)
    if len(found) > 1:
        raise QueryError(argument(option) + f" takes one column or expression, not {len(found)}.")
    return found[0]
