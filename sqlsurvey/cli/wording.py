"""Respell the Python arguments that a message names as flags, or for a script as SQL."""

import ast
import re
import shlex
from collections.abc import Collection

from sqlsurvey.cli.flags import flag
from sqlsurvey.cli.phrases import FLAGGED, REWORDED

_TEXT = r"""'[^'\n]*'|"[^"\n]*\""""
_VALUE = rf"{_TEXT}|\{{(?:[^{{}}]|\{{[^{{}}]*\}})*\}}|\[[^\]]*\]|\.\.\.|…|True|False|\d+(?:\.\d+)?"
_ARGUMENT = rf"(\w+)=({_VALUE}|(?=[\s.,:;)]|$))(?![\w/])"
_VERBS = r"must be|takes|has|names|asks|picks|compares|adds up|are all|is(?= [-\d'])"
"""Those that follow an argument's name where a message starts with it."""
_MENTION = re.compile(
    # Quoted text comes first, so that the user's own is passed over.
    rf"(?<!\w)(?:{_TEXT})"
    rf"|(?P<call>(?:Source|Design|Design\.load)\((?:path, |\.\.\., )?(?:{_ARGUMENT}(?:, )?)+\))"
    rf"|(?<![^\s(])(?P<argument>{_ARGUMENT})"
    rf"|(?<![^\s(])(?P<name>[a-z]+(?:_[a-z]+)+(?![\w/=]|\.\w)|^[a-z]+(?= (?:{_VERBS})\b))"
)
_PHRASES = {phrase.replace("--", ""): phrase for phrase in FLAGGED} | REWORDED


def with_flags(message: str, flags: Collection[str]) -> str:
    """`Source(path, skip=2)` becomes `--skip 2`, and so on, for those of `flags` that it names."""

    def respelled(found: re.Match[str]) -> str:
        if found["name"]:
            return flag(found[0]) if flag(found[0]) in flags else found[0]
        arguments = re.findall(_ARGUMENT, found["call"] or found["argument"] or "")
        if not arguments or any(flag(name) not in flags for name, _ in arguments):
            return found[0]
        return " ".join(_option(name, value) for name, value in arguments)

    for python, command in _PHRASES.items():
        if all(name in flags for name in re.findall(r"--[\w-]+", command)):
            message = re.sub(rf"(?<![\w/-]){re.escape(python)}", command, message)
    return _MENTION.sub(respelled, message)


def with_named_arguments(message: str) -> str:
    """For a script, `Source(path, skip=2)` becomes `survey(..., skip := 2)`, and so on."""
    from sqlsurvey.surveysql.scripts.survey_function import ARGUMENTS

    def respelled(found: re.Match[str]) -> str:
        arguments = re.findall(_ARGUMENT, found["call"] or found["argument"] or "")
        if not arguments or any(name not in ARGUMENTS for name, _ in arguments):
            return found[0]
        named = ", ".join(f"{name} := {value or '...'}" for name, value in arguments)
        return f"survey(..., {named})" if found["call"] else named

    return _MENTION.sub(respelled, message)


def _option(name: str, written: str) -> str:
    """One argument as it is typed in a shell. `written` is its value in Python, if it has one."""
    try:
        value = ast.literal_eval(written)
    except (ValueError, SyntaxError):
        value = ...
    if value is False:
        return flag(f"no_{name}")
    if value is True or value is ...:
        return flag(name)
    if isinstance(value, dict):
        words = [f"{key}={word}" for key, item in value.items() for word in _words(item)]
    else:
        words = _words(value)
    return " ".join(f"{flag(name)} {shlex.quote(word)}" for word in words) or flag(name)


def _words(value: object) -> list[str]:
    """A list is a repeated flag, and a pair is a range of positions."""
    if isinstance(value, tuple):
        return ["-".join(map(str, value))]
    items = value if isinstance(value, list) else [value]
    return ["..." if item is ... else str(item) for item in items]
