"""The exceptions and the warning that users see, and the phrases their messages share."""

import difflib
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import FrameType

SHOWN = 5
"""How many offenders a message shows."""


@dataclass(frozen=True)
class Argument:
    """An argument that a message names. Python, the command and SQL each spell it their way."""

    name: str
    value: object = ...
    """The value that the message proposes, or `...` if the message gives only the name."""
    of: str = ""
    """The class that takes the argument, where that is not the call that failed: `Source`."""

    def __str__(self) -> str:
        if self.value is ... and not self.of:
            return self.name
        given = f"{self.name}={'...' if self.value is ... else repr(self.value)}"
        first = "path, " if self.of in ("Source", "Design.load") else ""
        return f"{self.of}({first}{given})" if self.of else given


class Message(str):
    """Text that keeps the arguments that it names as data. Join its pieces with `+`."""

    parts: tuple[str | Argument, ...]

    @classmethod
    def of(cls, *pieces: str | Argument) -> "Message":
        message = cls("".join(map(str, pieces)))
        message.parts = tuple(part for piece in pieces for part in _parts(piece))
        return message

    def __add__(self, other: str) -> "Message":
        return Message.of(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message.of(other, self)


def _parts(piece: str | Argument) -> tuple[str | Argument, ...]:
    return piece.parts if isinstance(piece, Message) else (piece,)


def argument(name: str, value: object = ..., *, of: str = "") -> Message:
    """An argument as a piece of a message: `"Give " + argument("skip", 2, of="Source") + "."`."""
    return Message.of(Argument(name, value, of))


def spelled(message: str, spell: Callable[[Argument], str]) -> str:
    """A message's text, with each argument that it names written by `spell`."""
    return "".join(spell(part) if isinstance(part, Argument) else part for part in _parts(message))


def respelled(message: str, spell: Callable[[Argument], str | None]) -> Message:
    """Like `spelled`, but an argument for which `spell` gives None stays data."""
    parts = _parts(message)
    return Message.of(*((isinstance(part, Argument) and spell(part)) or part for part in parts))


def in_sql(argument: Argument) -> str:
    """An argument as a script gives it: `skip := 2`. `survey()` takes a source's and a design's."""
    if argument.name == "where":
        return "WHERE"
    if argument.value is ... and not argument.of:
        return argument.name
    given = f"{argument.name} := {_sql_value(argument.value)}"
    return f"survey(..., {given})" if argument.of else given


def _sql_value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{_sql_value(k)}: {_sql_value(v)}' for k, v in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_sql_value, value))}]"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return "..." if value is ... else "NULL" if value is None else str(value).lower()


def message_of(problem: BaseException) -> str:
    """The text of an error or a warning, with the arguments that it names still data."""
    first = problem.args[0] if problem.args else None
    return first if isinstance(first, Message) else str(problem)


class SurveyError(Exception):
    """The base of every error that sqlsurvey raises."""


class DesignError(SurveyError):
    """The design is incomplete, or the data contradicts it."""


class DataError(SurveyError):
    """A source or a value can't be read."""


class QueryError(SurveyError):
    """A column, an expression or an option is wrong."""


class SurveyWarning(UserWarning):
    """The answer stands, but rests on something that the analyst should know."""


def warn(message: str) -> None:
    """Issue a `SurveyWarning` that points at the user's line rather than ours."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sqlsurvey.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(SurveyWarning(message), stacklevel=level)


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def listing(items: Sequence[str], total: int | None = None, separator: str = ", ") -> str:
    """The first few offenders, and how many more there are."""
    shown = items[:SHOWN]
    more = (len(items) if total is None else total) - len(shown)
    return separator.join(shown) + (f" and {more:,} more" if more > 0 else "")


def suggestion(name: str, known: Iterable[str]) -> str:
    """` Did you mean 'x'?` for a near miss, and otherwise nothing."""
    spellings = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(name.lower(), spellings, n=3)
    return f" Did you mean {' or '.join(repr(spellings[n]) for n in near)}?" if near else ""


def require_choice(
    name: str, value: object, choices: Sequence[object], error: type[SurveyError] = QueryError
) -> None:
    """Refuse an option's value that is not one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise error(argument(name) + f" must be one of {allowed}, not {value!r}.")
