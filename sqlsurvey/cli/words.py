"""Turn the words of a command line into a value of an option's type, and a value back into words.

| Type | Words |
|---|---|
| A list | The flag repeated. Numbers may also have commas between |
| A dict | `NAME=VALUE`, repeated |
| A tuple | Its fields in turn, or with commas between |
"""

import re
from collections.abc import Mapping, Sequence
from types import NoneType
from typing import Any

from sqlsurvey.basics.signatures import ValueType

NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_INTEGER = re.compile(r"\s*[-+]?\d{1,100}\s*")


class Misread(Exception):
    """The words are no value of the type. The message continues from the option's name."""


def read(type: ValueType, words: Sequence[Any], form: str) -> Any:
    """The value of all the words given for one option. `form` is the option's metavar."""
    if type.fields:
        return _tuple(type.fields, words, form)
    if type.entry and not type.names_columns:
        has_other_form = type.choices or type.element or set(type.scalars) - {NoneType}
        if not has_other_form or any("=" in word for word in words):
            return _dict(type.entry, words, form)
    if type.element:
        if str not in type.element.scalars:
            words = [part for word in words for part in word.split(",")]
        values = [w if isinstance(w, list) else _scalar(type.element, w) for w in words]
        stands_alone = len(words) == 1 and isinstance(words[0], str)
        return values[0] if stands_alone and set(type.scalars) - {NoneType} else values
    if len(words) > 1:
        raise Misread("takes one value, or NAME=VALUE for each" if type.entry else "is given twice")
    return _scalar(type, words[0])


def _scalar(type: ValueType, word: str) -> Any:
    """A choice, or else a value of the first of the type's scalars that the word can be."""
    choices: dict[str, str | None] = {choice.replace("_", "-"): choice for choice in type.choices}
    if choices and NoneType in type.scalars:
        choices["none"] = None
    if (key := word.lower().replace("_", "-")) in choices:
        return choices[key]
    for scalar in type.scalars:
        if scalar is str:
            return word
        if scalar in (int, float) and _INTEGER.fullmatch(word):
            return int(word)
        if scalar is float and (NUMBER.fullmatch(word) or key in ("inf", "infinity")):
            return float(word)
    numbers = {int: "a whole number", float: "a NUMBER"}
    allowed = [*map(repr, type.choices), *(numbers[s] for s in type.scalars if s in numbers)]
    if type.entry:
        allowed.append("NAME=VALUE")
    raise Misread(f"must be {'one of ' * (len(allowed) > 1)}{', '.join(allowed)}, not {word!r}")


def _dict(entry: ValueType, words: Sequence[str], form: str) -> dict[str, Any]:
    # An expression may hold an equals sign, whether it is the value or the name.
    split = str.partition if str in entry.scalars else str.rpartition
    found = {}
    for word in words:
        name, _, text = (part.strip() for part in split(word, "="))
        # In `bmi >= 30` the name was forgotten, and the sign belongs to a comparison.
        is_comparison = split is str.partition and (name[-1:] in "<>!" or text.startswith("="))
        if not name or not text or is_comparison:
            raise Misread(f"takes {form if '=' in form else 'NAME=VALUE'}, not {word!r}")
        if name in found:
            raise Misread(f"has {name!r} twice. Give each name once")
        found[name] = read(entry, [text], form)
    return found


def _tuple(fields: Sequence[ValueType], words: Sequence[str], form: str) -> tuple[Any, ...]:
    """The last field takes all the words that are left."""
    if len(words) == 1 and not fields[-1].entry:
        words = words[0].split(",")
    if len(words) < len(fields):
        raise Misread(f"takes {form}")
    last = len(fields) - 1
    leading = (_scalar(field, word) for field, word in zip(fields[:last], words, strict=False))
    return *leading, read(fields[last], words[last:], form)


def written(value: object) -> list[str]:
    """The word for each repetition of the flag that gives `value`."""
    if isinstance(value, Mapping):
        # A pair in a dict is a range, such as a column's positions.
        ranges = {k: f"{v[0]}-{v[1]}" for k, v in value.items() if isinstance(v, tuple)}
        return [f"{k}={word}" for k, v in value.items() for word in written(ranges.get(k, v))]
    if isinstance(value, list):
        return [word for item in value for word in written(item)]
    if isinstance(value, tuple):
        return [",".join(map(str, value))]
    return ["..." if value is ... else "none" if value is None else str(value)]
