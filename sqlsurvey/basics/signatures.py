"""The table of options: a callable's signature, type hints and docstring, read into records.

The command's flags and help, SQL's table functions and the reference page are made from these.
"""

import inspect
import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from types import NoneType, UnionType
from typing import Any, Literal, Union, Unpack, get_args, get_origin, get_type_hints


@dataclass(frozen=True)
class ValueType:
    """The values that a type hint allows."""

    scalars: tuple[type, ...] = ()
    """Of `bool`, `int`, `float`, `str` and `NoneType`, in the hint's order. Paths and sources
    count as `str`."""
    choices: tuple[str, ...] = ()
    element: "ValueType | None" = None
    """The type of a list's elements, if a list is allowed."""
    entry: "ValueType | None" = None
    """The type of a dict's values, if a dict is allowed."""
    fields: tuple["ValueType", ...] = ()
    """The types of a tuple's fields, if a tuple is allowed."""

    @property
    def names_columns(self) -> bool:
        """Whether this is one column, a list of columns, or a dict that names them."""
        return str in self.scalars and self.element is not None and self.entry is not None


def value_type(*hints: Any) -> ValueType:
    """The values that any of `hints` allows."""
    scalars: list[type] = []
    choices: list[str] = []
    elements, entries = [], []
    fields: tuple[ValueType, ...] = ()
    for hint in _alternatives(hints):
        origin, inner = get_origin(hint), get_args(hint)
        if origin is Literal:
            choices += inner
        elif origin in (Sequence, Iterable, list):
            elements.append(inner[0])
        elif origin in (Mapping, dict):
            entries.append(inner[1])
        elif origin is tuple:
            fields = tuple(map(value_type, inner))
        else:
            scalars.append(hint if hint in (bool, int, float, NoneType) else str)
    return ValueType(
        tuple(dict.fromkeys(scalars)),
        tuple(dict.fromkeys(choices)),
        value_type(*elements) if elements else None,
        value_type(*entries) if entries else None,
        fields,
    )


def _alternatives(hints: Iterable[Any]) -> Iterator[Any]:
    for hint in hints:
        if get_origin(hint) in (Union, UnionType):
            yield from _alternatives(get_args(hint))
        else:
            yield hint


@dataclass(frozen=True)
class Option:
    """One argument of a callable."""

    name: str
    type: ValueType
    help: str
    default: object = None
    """None also where the signature has no default."""
    required: bool = False
    positional: bool = False
    """Whether a call may give the value without its name."""
    shared: bool = False
    """Whether this is one of the keywords that `**options` stands for."""
    is_source: bool = False
    """Whether the value is a table of any kind, as known totals are."""


@dataclass(frozen=True)
class Docstring:
    """A docstring in Google's style, by section."""

    text: str
    arguments: Mapping[str, str]
    returns: str
    example: str

    @property
    def summary(self) -> str:
        """The first sentence, without its full stop."""
        return self.text.partition("\n")[0].partition(". ")[0].removesuffix(".")


def docstring(target: object) -> Docstring:
    """Split the docstring of a function, class, property or module into its sections."""
    text, *rest = re.split(r"(?m)^(Args|Returns|Example):\n", inspect.getdoc(target) or "")
    bodies = (textwrap.dedent(body).strip() for body in rest[1::2])
    sections = dict(zip(rest[::2], bodies, strict=True))
    entries = re.findall(r"(?m)^(\S+): (.*(?:\n .*)*)", sections.get("Args", ""))
    arguments = {name: " ".join(meaning.split()) for name, meaning in entries}
    return Docstring(
        text.strip(), arguments, sections.get("Returns", ""), sections.get("Example", "")
    )


class Gives(Enum):
    """The kind of result that a method gives."""

    ESTIMATES = auto()
    TEST = auto()
    SURVEY = auto()
    VALUE = auto()
    """A number, or a dataclass such as the summary of a design."""
    NOTHING = auto()


_GIVES = {
    "Estimates": Gives.ESTIMATES,
    "Model": Gives.ESTIMATES,
    "Table": Gives.ESTIMATES,
    "WaldTest": Gives.TEST,
    "Independence": Gives.TEST,
    "Survey": Gives.SURVEY,
    "Self": Gives.SURVEY,
    "SurveyT": Gives.SURVEY,
    "None": Gives.NOTHING,
}


@dataclass(frozen=True)
class Operation:
    """A public function, method or constructor."""

    name: str
    doc: Docstring
    options: Mapping[str, Option]
    returns: str
    """The name of the result's class, or of the first class in a union."""

    @property
    def gives(self) -> Gives:
        return _GIVES.get(self.returns, Gives.VALUE)

    @property
    def gives_model(self) -> bool:
        return self.returns == "Model"


def operation(target: Callable[..., Any]) -> Operation:
    """Describe a callable.

    The hints of its arguments are evaluated, so their names must be imported at run time. The hint
    of its result is only read, since the classes of results are slow to import.
    """
    signature, doc = inspect.signature(target), docstring(target)
    options: list[Option] = []
    for name, parameter in signature.parameters.items():
        if name == "self":
            continue
        hint = parameter.annotation
        if isinstance(hint, str):
            hint = eval(hint, vars(sys.modules[target.__module__]))
        if get_origin(hint) is Unpack:
            options += shared_options(get_args(hint)[0])
        elif parameter.kind is not parameter.VAR_KEYWORD:
            required = parameter.default is parameter.empty
            options.append(
                Option(
                    name,
                    value_type(hint),
                    doc.arguments.get(name, ""),
                    default=None if required else parameter.default,
                    required=required,
                    positional=parameter.kind is not parameter.KEYWORD_ONLY,
                    is_source=hint is Any,
                )
            )
    result = signature.return_annotation
    if not isinstance(result, str):  # Text keeps its prefix, since `pa.Table` is not our `Table`.
        result = inspect.formatannotation(result).partition(" | ")[0].rpartition(".")[2]
    returns = re.split(r" \| |\[", result)[0]
    return Operation(target.__name__, doc, {option.name: option for option in options}, returns)


def shared_options(keywords: type) -> list[Option]:
    """The keys of a `TypedDict`, each of which is hinted as `Annotated[type, help]`."""
    hints = get_type_hints(keywords, include_extras=True)
    return [
        Option(name, value_type(hint.__origin__), hint.__metadata__[0], shared=True)
        for name, hint in hints.items()
    ]


def methods(owner: type) -> list[Operation]:
    """A class's own public methods, in the order of their definitions."""
    members = (member for name, member in vars(owner).items() if not name.startswith("_"))
    return [operation(member) for member in members if inspect.isfunction(member)]
