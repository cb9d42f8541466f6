"""The command `weight`: its steps, which run in the order typed, and the files that it saves.

Each `Survey` method that gives a survey is a step: `--trim upper=3 relative`.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlsurvey.basics.signatures import Gives, Operation, methods, operation
from sqlsurvey.cli.flags import Flag, Group, dashed, flag, flags, own_flag, spelling
from sqlsurvey.cli.opening import OPENING_METHODS, opened_survey
from sqlsurvey.cli.streams import show
from sqlsurvey.cli.words import written
from sqlsurvey.errors import Argument, QueryError
from sqlsurvey.survey import Survey


@dataclass(frozen=True)
class _Setting(Flag):
    """A step's option, typed as `NAME=VALUE`, or as `NAME` if it is a switch."""

    def __str__(self) -> str:
        return self.metavar if self.positional else self.name

    def spelled(self, value: object = ...) -> str:
        if self.is_switch:
            return f"no_{self.name}" if value is False else self.name
        words = [self.metavar] if value is ... else written(value)
        if self.positional:
            return " ".join(words)
        return " ".join(f"{self.name}={word}" for word in words)


class _Step:
    """Reads the words after a step's flag: one required argument, then settings."""

    def __init__(self, method: Operation) -> None:
        self.method = method
        options = list(method.options.values())
        required = (one for one in options if one.required and one.positional)
        first = sorted(required, key=lambda one: not one.is_source)[:1]
        self.first = [_Setting(**vars(flag(one, positional=True))) for one in first]
        self.settings = {o.name: _Setting(**vars(flag(o))) for o in options if o not in first}

    def as_flag(self) -> Flag:
        every = [*self.first, *self.settings.values()]
        lines = [f"{self.method.doc.summary}.", *(f"{s.spelled()}: {s.help(every)}" for s in every)]
        metavar = (str(self.first[0]) if self.first else "SETTING", "SETTING")
        settings = {"action": _AddStep, "nargs": "+" if every else 0, "metavar": metavar}
        if not every:
            del settings["metavar"]
        return own_flag(
            self.method.name,
            str,
            "\n".join(lines),
            dest="steps",
            reader=list,
            settings=settings | {"const": self},
        )

    def spell(self, argument: Argument) -> str | None:
        known = {one.name: one for one in self.first} | self.settings
        found = None if argument.of else known.get(argument.name)
        return found.spelled(argument.value) if found else None

    def arguments(self, words: Sequence[str]) -> dict[str, Any]:
        found = {one.name: one.value(words[:1]) for one in self.first}
        switches = {
            one.spelled(on): (name, on)
            for name, one in self.settings.items()
            for on in (True, False)
            if one.is_switch
        }
        texts: dict[str, list[str]] = {}
        for word in words[len(self.first) :]:
            name, _, text = word.partition("=")
            if word in switches:
                found.update([switches[word]])
            elif text and name in self.settings and not self.settings[name].is_switch:
                texts.setdefault(name, []).append(text)
            else:
                known = ", ".join(one.spelled() for one in self.settings.values())
                raise QueryError(f"{word!r} is not one of {known}.")
        for name, setting in self.settings.items():
            if name in texts:
                typed = " ".join(f"{name}={text}" for text in texts[name])
                with spelling(self.spell, f"In {typed!r}, "):
                    found[name] = setting.value(texts[name])
            elif setting.option.required and name not in found:
                raise QueryError(f"Give {setting.spelled()} too.")
        return found


class _AddStep(argparse.Action):
    """Keep all the steps in one list, so that their order is known."""

    def __call__(
        self, _: Any, namespace: argparse.Namespace, words: Any, typed: Any = None
    ) -> None:
        try:
            given = self.const.arguments(words)
        except QueryError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        vars(namespace).setdefault("steps", []).append((self.const, given))


def steps(*only: str) -> Group:
    """A flag for each method that gives a survey, or for `only` some."""
    every = (m for m in methods(Survey) if m.gives is Gives.SURVEY and m.name in (only or [m.name]))
    made = [_Step(method).as_flag() for method in every if method.name not in OPENING_METHODS]
    return Group("steps, which run in the order typed", made)


def after_steps(survey: Survey, arguments: argparse.Namespace) -> Survey:
    for step, given in getattr(arguments, "steps", ()):
        with spelling(step.spell, f"{dashed(step.method.name)}: "):
            survey = getattr(survey, step.method.name)(**given)
    return survey


_WRITE = operation(Survey.write).options
SAVING = Group(
    "output",
    flags(
        {**_WRITE, "path": replace(_WRITE["path"], required=False)},
        path={"name": "output", "dest": "rows_path", "metavar": "FILE"},
        design={"name": "save_design", "metavar": "FILE"},
    ),
)


def weight(arguments: argparse.Namespace) -> None:
    """Apply the steps, save any files, and print the survey's summary."""
    from sqlsurvey.estimation.saving import check_paths

    saving = SAVING.given(arguments)
    if saving and "path" not in saving:
        raise QueryError(
            "--drop, --nonrespondents and --save-design go with --output FILE. Give that too."
        )
    with opened_survey(arguments) as (survey, inputs):
        if saving:
            check_paths(saving["path"], saving.get("design"), inputs)
        survey = after_steps(survey, arguments)
        summary = survey.check()
        if saving:
            survey.write(**saving)
    show(f"{summary}\n")
