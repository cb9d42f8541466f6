"""The command `weight`: its steps, which run in the order typed, and the files that it saves."""

import argparse
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlsurvey.cli.flags import Group, flag
from sqlsurvey.cli.opening import opened_survey
from sqlsurvey.cli.streams import show
from sqlsurvey.errors import QueryError, SurveyError
from sqlsurvey.survey import Survey


def _bounds(text: str) -> tuple[float, float]:
    low, high = map(float, text.split(","))
    return low, high


@dataclass(frozen=True)
class _Step:
    """How the words after a step's flag become the arguments of the method of the same name."""

    first: str | None
    """The argument that the first word gives, if that word has no name."""
    settings: Mapping[str, Callable[[str], Any]]
    """Those that are written NAME=VALUE, each with what reads its value. `by` may be repeated."""
    switch: str | None = None
    """One that is a bare word."""

    def arguments(self, words: Sequence[str]) -> dict[str, Any]:
        found: dict[str, Any] = {self.first: words[0]} if self.first else {}
        for word in words[len(found) :]:
            name, _, text = word.partition("=")
            if word != self.switch and not (name in self.settings and text):
                known = [*(f"{one}=..." for one in self.settings), *filter(None, [self.switch])]
                raise ValueError(f"{word!r} is not one of {', '.join(map(repr, known))}")
            if name == "by":
                found.setdefault(name, []).append(text)
            elif name in found:
                raise ValueError(f"has {name} twice")
            else:
                try:
                    found[name] = word == self.switch or self.settings[name](text)
                except ValueError:
                    raise ValueError(f"can't read the value in {word!r}") from None
        return found


_STEPS = {
    "make_replicates": _Step("method", {"count": int, "rho": float, "seed": int}),
    "nonresponse": _Step("responded", {"by": str}),
    "poststratify": _Step("totals", {"by": str, "population": float}, "shares"),
    "rake": _Step("margins", {"population": float}, "shares"),
    "calibrate": _Step("totals", {"population": float, "method": str, "bounds": _bounds}, "shares"),
    "trim": _Step(None, {"lower": float, "upper": float, "by": str}, "relative"),
}
_PHRASES = {
    "shares=True": "shares",
    "like (0.5, 2)": "like bounds=0.5,2",
    "needs rho. See the survey's documentation": "needs Fay's coefficient, like rho=0.5",
    "does not use rho.": "takes no rho.",
    "as seed, so that it can be repeated, not None": "like seed=1, so that it can be repeated",
    "trim needs lower, upper or both": "Give lower=NUMBER, upper=NUMBER or both",
}
"""The library's words, and those for a step in the shell."""


class _AddStep(argparse.Action):
    """Keep all the steps in one list, so that their order is known."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        try:
            given = _STEPS[self.dest].arguments(values)
        except ValueError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        if self.dest == "poststratify" and "by" not in given:
            raise argparse.ArgumentError(self, "needs by=COLUMN after the file of totals")
        vars(namespace).setdefault("steps", []).append((self.dest, given))


def _step(first: str, text: str) -> dict[str, Any]:
    return {"action": _AddStep, "nargs": "+", "metavar": (first, "SETTING"), "help": text}


STEPS = Group(
    "steps, which run in the order typed (by= may be repeated)",
    {
        "make_replicates": _step(
            "METHOD", "jkn, jk1, jk2, brr, fay with rho=NUMBER, or bootstrap with seed=N count=N"
        ),
        "nonresponse": _step("CONDITION", "true for respondents; by=COLUMN gives the classes"),
        "poststratify": _step(
            "FILE",
            "a table with the by=COLUMN columns and population; also shares and population=N",
        ),
        "rake": _step(
            "FILE",
            "a table with variable, level and population; shares scales them to the weights' sum "
            "or to population=N",
        ),
        "calibrate": _step(
            "FILE", "as for --rake, with method=linear, raking or logit, and bounds=LOW,HIGH"
        ),
        "trim": _step(
            "SETTING",
            "lower=NUMBER and upper=NUMBER; relative makes them multiples of the mean, and "
            "by=COLUMN gives the classes",
        ),
    },
)

SAVING = Group(
    "output",
    {
        "output": {
            "metavar": "FILE",
            "dest": "rows_path",
            "help": "save the rows and weights as .parquet, .csv, .sav or .dta",
        },
        "drop": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "leave a column out of that file; may be repeated",
        },
        "nonrespondents": {
            "action": "store_true",
            "help": "keep nonrespondents' rows in that file",
        },
        "save_design": {"metavar": "FILE", "help": "save the TOML design that analyses that file"},
    },
)


def weight(arguments: argparse.Namespace) -> None:
    """Apply the steps, save any files, and print the survey's summary."""
    from sqlsurvey.estimation.saving import check_paths

    path, design = getattr(arguments, "rows_path", None), getattr(arguments, "save_design", None)
    options = {
        name: value for name, value in vars(arguments).items() if name in ("drop", "nonrespondents")
    }
    if path is None and (design is not None or options):
        raise QueryError(
            "--drop, --nonrespondents and --save-design go with --output FILE. Give that too."
        )
    with opened_survey(arguments) as (survey, inputs):
        if path is not None:
            check_paths(path, design, inputs)
        for name, given in getattr(arguments, "steps", ()):
            survey = _applied(survey, name, given)
        summary = survey.check()
        if path is not None:
            survey.write(path, design=design, **options)
    show(f"{summary}\n")


def _applied(survey: Survey, name: str, given: Mapping[str, Any]) -> Survey:
    try:
        adjusted: Survey = getattr(survey, name)(**given)
    except SurveyError as error:
        raise type(error)(f"{flag(name)}: {_with_settings(str(error))}") from None
    return adjusted


def _with_settings(message: str) -> str:
    """A step's message, with its arguments as the settings that follow the step's flag."""
    for python, typed in _PHRASES.items():
        message = message.replace(python, typed)
    # In quotes, a step's own setting is not taken for the design's flag of the same name.
    return re.sub(r"\b(method|population|rho)=('?)(\w*(?:\.\d+)?)\2", r"'\1=\3'", message)
