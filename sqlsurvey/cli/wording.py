"""Respell the Python arguments that a message names as the command's flags."""

import ast
import re
import shlex
from collections.abc import Collection

from sqlsurvey.cli.flags import flag

_TEXT = r"""'[^'\n]*'|"[^"\n]*\""""
_VALUE = rf"{_TEXT}|\{{(?:[^{{}}]|\{{[^{{}}]*\}})*\}}|\[[^\]]*\]|\.\.\.|…|True|False|\d+(?:\.\d+)?"
_ARGUMENT = rf"(\w+)=({_VALUE}|(?=[\s.,:;)]|$))(?![\w/])"
_MENTION = re.compile(
    # Quoted text comes first, so that the user's own is passed over.
    rf"(?<!\w)(?:{_TEXT})"
    rf"|(?P<call>(?:Source|Design|Design\.load)\((?:path, |\.\.\., )?(?:{_ARGUMENT}(?:, )?)+\))"
    rf"|(?<![^\s(])(?P<argument>{_ARGUMENT})"
    r"|(?<![^\s(])(?P<name>[a-z]+(?:_[a-z]+)+(?![\w/=]|\.\w)|^[a-z]+(?= must be| takes))"
)
_PHRASES = {
    "Give weight (": "Give --weight (",
    "give weight:": "give --weight:",
    "set singleton to": "set --singleton to",
    "lower threads": "lower --threads",
    "connection=duckdb.connect(path, read_only=True)": "--database FILE",
    "use rate.": "use --rate.",
    "use population.": "use --population.",
    "out with where": "out with --where",
    "as Design(...) or as a TOML file": "with --weight, --strata and --cluster, or as a TOML file",
}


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
        if re.findall(r"--\w+", command)[0] in flags:
            message = message.replace(python, command)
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
