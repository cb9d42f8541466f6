"""`survey(source, …)` in a FROM clause."""

from dataclasses import dataclass
from typing import Any

from sqlsurvey.basics.signatures import operation
from sqlsurvey.data.options import Source
from sqlsurvey.design.values import Design, Replicates, design_from_text, design_text
from sqlsurvey.engines.trees.nodes import Node, string_constant
from sqlsurvey.engines.trees.queries import Subquery
from sqlsurvey.errors import DesignError, QueryError, suggestion
from sqlsurvey.surveysql.scripts.calls import Evaluate, argument_value, arguments_of, degrees


def _options(kind: type, *left_out: str) -> tuple[str, ...]:
    return tuple(name for name in operation(kind).options if name not in left_out)


_DESIGN = _options(Design, "stages", "replicates")
_REPLICATES = ("replicates", *_options(Replicates, "columns"))
_SOURCE = _options(Source, "path", "filesystem")
ARGUMENTS = (*_DESIGN, *_REPLICATES, *_SOURCE, "design", "joint", "whole_sample")
_STORED_DESIGN = "design_text"
"""The argument that takes the place of `design` and `joint` in a stored view."""


@dataclass(frozen=True)
class SurveyCall:
    path: Any
    """One path or several. None for a table."""
    table: tuple[str, ...]
    """The parts of a table's name."""
    options: dict[str, Any]
    """Those of `Source`."""
    design: Design
    whole_sample: Any


def read_call(call: Node, evaluate: Evaluate) -> SurveyCall:
    unnamed, named = arguments_of(call)
    for name in (name for name in named if name not in (*ARGUMENTS, _STORED_DESIGN)):
        hint = suggestion(name, ARGUMENTS) or f" Its arguments are {', '.join(ARGUMENTS)}."
        raise QueryError(f"survey() has no argument {name}.{hint}")
    if len(unnamed) != 1 or isinstance(unnamed[0], Subquery):
        raise QueryError(
            "survey() takes a path in quotes or a table's name, and then named arguments, like "
            "survey('sample.csv', weight := 'w')."
        )
    given = {name: argument_value(value, "survey", evaluate) for name, value in named.items()}
    table = tuple(unnamed[0].names)
    path = None if table else argument_value(unnamed[0], "survey", evaluate)
    options = {name: given.pop(name) for name in _SOURCE if name in given}
    whole_sample = given.pop("whole_sample", False)
    return SurveyCall(path, table, options, _design(given), whole_sample)


def with_design_fixed(named: dict[str, Node], design: Design) -> dict[str, Node]:
    """A call's named arguments, with the content of any design file in place of its path."""
    if "design" not in named:
        return named
    others = {name: value for name, value in named.items() if name not in ("design", "joint")}
    return others | {_STORED_DESIGN: string_constant(design_text(design))}


def _design(given: dict[str, Any]) -> Design:
    if _STORED_DESIGN in given:
        return design_from_text(given[_STORED_DESIGN])
    if "design" in given:
        path, joint = given.pop("design"), given.pop("joint", None)
        if given:
            raise DesignError(f"design gives the whole design. Leave out {', '.join(given)}.")
        return Design.load(path, joint=joint)
    if "joint" in given:
        raise DesignError("joint goes with design := 'FILE'. Give that too.")
    options = {name: given.pop(name) for name in _REPLICATES if name in given}
    if options and not {"replicates", "method"} <= set(options):
        raise DesignError(
            f"{next(iter(options))} is for replicate weights, which take both replicates and "
            "method."
        )
    if "df" in options:
        options["df"] = degrees(options["df"])
    replicates = Replicates(options.pop("replicates"), **options) if options else None
    return Design(**given, replicates=replicates)
