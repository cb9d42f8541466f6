"""An option as a flag: how argparse takes it, its help, and its spelling in messages."""

import argparse
import ast
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from sqlsurvey.basics.signatures import Option, value_type
from sqlsurvey.cli.words import Misread, read, written
from sqlsurvey.errors import Argument, QueryError, SurveyError, message_of, respelled

_ANY_COLUMN = "A column or a row-level SQL expression."
_METAVARS = {
    "variables": "VARIABLE",
    "where": "CONDITION",
    "responded": "CONDITION",
    "conditions": "CONDITION",
    "standardize": "COLUMN LEVEL=SHARE",
    "types": "COLUMN=TYPE",
    "missing": "[COLUMN=]CODE",
    "stacked": "COLUMN",
    "reliability": "RULE|suppress=CONDITION",
    "memory_limit": "SIZE",
    "show": "FIGURES",
    "bounds": "LOW,HIGH",
    "weight_bounds": "LOW,HIGH",
    "sql": "SQL|@FILE",
}
"""The metavars of the options whose type says too little."""


def dashed(name: str) -> str:
    """`memory_limit` becomes `--memory-limit`."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Flag:
    """An option on the command line. `flag` makes one."""

    option: Option
    name: str
    dest: str
    """The attribute of the parsed arguments that holds the value."""
    metavar: str
    positional: bool = False
    reader: Callable[[list[Any]], Any] | None = None
    """Reads the words, where the rule for the option's type does not serve."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Arguments for `add_argument`, in place of those that follow from the type."""

    def __str__(self) -> str:
        return self.metavar if self.positional else dashed(self.name)

    @property
    def is_switch(self) -> bool:
        return bool in self.option.type.scalars

    def add_to(self, section: argparse._ActionsContainer, others: Sequence["Flag"]) -> None:
        option = self.option
        # An option that is left out is not passed on, so the Python default applies.
        settings: dict[str, Any] = {"default": argparse.SUPPRESS, "metavar": self.metavar}
        settings["help"] = self.help(others).replace("%", "%%")
        if self.positional:
            settings |= {"nargs": 1, **self.settings}
            section.add_argument(self.dest, **settings)
            return
        settings |= {"dest": self.dest, "required": option.required, "action": "append"}
        if self.is_switch:
            del settings["metavar"]
            is_off = option.default is False or (option.type.scalars == (bool,) and option.shared)
            settings["action"] = "store_true" if is_off else argparse.BooleanOptionalAction
        elif option.type.fields:
            first, _, rest = self.metavar.partition(" ")
            settings |= {"action": "extend", "nargs": "+", "metavar": (first, rest or first)}
        section.add_argument(str(self), **settings | dict(self.settings))

    def value(self, words: Any) -> Any:
        """The option's value, from the words that argparse gathered."""
        if isinstance(words, bool):
            return words
        try:
            if self.option.name == "where" and len(words) > 1:
                raise Misread("is given twice. Join conditions with AND")
            return (
                self.reader(words) if self.reader else read(self.option.type, words, self.metavar)
            )
        except Misread as error:
            raise QueryError(f"{self} {error}.") from None

    def spelled(self, value: object = ...) -> str:
        """The flag as it is typed to give `value`."""
        if self.is_switch and value is False:
            return dashed(f"no_{self.name}")
        if self.is_switch or self.positional or value is ...:
            return str(self)
        if isinstance(value, tuple) and self.option.type.fields:
            return f"{self} {shlex.join(written(list(value)))}"
        return " ".join(f"{self} {shlex.quote(word)}" for word in written(value)) or str(self)

    def help(self, others: Sequence["Flag"]) -> str:
        """The option's docstring, with the arguments and values in it as they are typed."""
        option, names = self.option, {other.option.name: str(other) for other in others[::-1]}

        def typed(code: re.Match[str]) -> str:
            if code[1][0] not in "[{(":
                return names.get(code[1], code[1].removeprefix("math."))
            try:
                return self.spelled(ast.literal_eval(code[1]))
            except (ValueError, SyntaxError):  # It is code, and no example of a value.
                return code[1]

        text = option.help or (_ANY_COLUMN if option.type.names_columns else "")
        text = re.sub(r"`([^`]+)`", typed, text)
        if any(choice not in text for choice in option.type.choices):
            text += f" One of {', '.join(option.type.choices)}."
        if type(option.default) in (str, int, float) and "default" not in text:
            text += f" The default is {option.default!r}.".replace("'", '"')
        repeats = option.type.element or option.type.entry
        if repeats and not (self.is_switch or self.positional or option.name == "where"):
            text += " May be repeated."
        return text


def flag(option: Option, name: str = "", *, help: str = "", **changes: Any) -> Flag:
    """The flag for an option, by default under the option's own name and with its own help."""
    name, type = name or option.name, option.type
    if changes.get("positional"):
        metavar = option.name.upper()
    elif type.names_columns or (str in type.scalars and float in type.scalars):
        metavar = "COLUMN" if type.names_columns else "COLUMN|NUMBER"
    elif type.choices or str in type.scalars:
        metavar = "CHOICE" if type.choices else "VALUE"
    else:
        scalars = (type.element or type).scalars
        metavar = "N" if int in scalars else "NUMBER" if float in scalars else "NAME=VALUE"
    if not (type.choices and name == "missing"):  # A step's `missing` is a choice, not a code.
        metavar = _METAVARS.get(name, metavar)
    made = Flag(replace(option, help=help or option.help), name, name, metavar)
    return replace(made, **changes)


def own_flag(name: str, hint: Any, help: str, metavar: str = "FILE", **changes: Any) -> Flag:
    """A flag that stands for no argument in Python, such as `--format`."""
    return flag(Option(name, value_type(hint), help, default=False), metavar=metavar, **changes)


def flags(options: Mapping[str, Option], *but: str, **changes: Mapping[str, Any]) -> list[Flag]:
    """The flags for all the options but some. `changes` has any arguments for `flag`, by option."""
    return [flag(one, **changes.get(name, {})) for name, one in options.items() if name not in but]


@dataclass(frozen=True)
class Group:
    """Flags that `--help` lists under one title."""

    title: str
    flags: Sequence[Flag]

    def given(self, arguments: argparse.Namespace) -> dict[str, Any]:
        """The values that the user gave, by the names of their Python arguments."""
        return {
            f.option.name: getattr(arguments, f.dest) for f in self.flags if f.dest in arguments
        }


def as_flags(known: Iterable[Flag]) -> Callable[[Argument], str | None]:
    """Spell an argument as the first of `known` that stands for it, or None if none does."""
    ordered = list(known)[::-1]
    # A message may also name a method, such as `margins`, whose first flag has that name.
    by_name = {one.name: one for one in ordered} | {one.option.name: one for one in ordered}

    def spell(argument: Argument) -> str | None:
        if argument.name == "run_sql":
            return "'sqlsurvey run'"
        if argument.name == "connection" and "database" in by_name:
            return "--database FILE"
        # The command has no way to give labels but to define a column that holds them.
        gives_labels = argument.name == "labels" and isinstance(argument.value, Mapping)
        if (gives_labels or argument.name == "with_columns") and "definitions" in by_name:
            return "--define"
        found = by_name.get(argument.name)
        return found.spelled(argument.value) if found else None

    return spell


@contextmanager
def spelling(spell: Callable[[Argument], str | None], prefix: str = "") -> Iterator[None]:
    """Spell the arguments in any error of the block, which are those of one call."""
    try:
        yield
    except SurveyError as error:
        error.args = (prefix + respelled(message_of(error), spell),)
        raise
