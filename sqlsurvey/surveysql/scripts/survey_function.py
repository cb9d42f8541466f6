"""`survey(source, …)` in a FROM clause."""

from dataclasses import fields
from typing import Any

from sqlsurvey.data.options import Source
from sqlsurvey.design.values import Design, Replicates
from sqlsurvey.engines.templates import quote
from sqlsurvey.engines.trees.nodes import Node
from sqlsurvey.engines.trees.queries import Subquery
from sqlsurvey.errors import DesignError, QueryError, suggestion
from sqlsurvey.surveysql.query.expressions import title_of

_DESIGN = ("weight", "strata", "cluster", "population", "rate", "singleton", "negative_weights")
_REPLICATES = (
    "replicates",
    "method",
    "rho",
    "scale",
    "coefficients",
    "multiplier",
    "center",
    "df",
)
_SOURCE = tuple(field.name for field in fields(Source) if field.name not in ("path", "filesystem"))
ARGUMENTS = (*_DESIGN, *_REPLICATES, *_SOURCE, "design", "joint", "whole_sample")


def read_call(call: Node) -> tuple[Source, Design, bool, list[str]]:
    """The source, the design and `whole_sample`. For a table, also the parts of its name."""
    unnamed, given = [], {}
    for name, value in zip(call.argument_names, call.arguments, strict=True):
        if not name and value.operator == "=":  # DuckDB's functions take = for :=.
            name, value = value.operands[0].bare_name, value.operands[1]
        if not name:
            unnamed.append(value)
        elif name.lower() in given:
            raise QueryError(f"survey() has {name} twice. For several columns, give a list.")
        else:
            given[name.lower()] = _value(value)
    for name in (name for name in given if name not in ARGUMENTS):
        hint = suggestion(name, ARGUMENTS) or f" Its arguments are {', '.join(ARGUMENTS)}."
        raise QueryError(f"survey() has no argument {name}.{hint}")
    if len(unnamed) != 1 or isinstance(unnamed[0], Subquery):
        raise QueryError(
            "survey() takes a path in quotes or a table's name, and then named arguments, like "
            "survey('sample.csv', weight := 'w')."
        )
    names = list(unnamed[0].names)
    path = ".".join(map(quote, names)) if len(names) > 1 else _value(unnamed[0])
    source = Source(path, **{name: given.pop(name) for name in _SOURCE if name in given})
    whole_sample = given.pop("whole_sample", False)
    return source, _design(given), whole_sample, names


def _design(given: dict[str, Any]) -> Design:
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
    replicates = Replicates(options.pop("replicates"), **options) if options else None
    return Design(**given, replicates=replicates)


def _value(node: Node) -> Any:
    """A constant as a Python value. A bare name is taken for a column's."""
    name = node.function
    if (number := node.signed_number) is not None:
        return int(number) if number.is_integer() else number
    if node.string is not None:
        return node.string
    if node.boolean is not None:
        return node.boolean
    if node.is_null:
        return None
    if name in ("list_value", "row"):
        return [_value(item) for item in node.arguments]
    if name == "struct_pack":
        return dict(zip(node.argument_names, map(_value, node.arguments), strict=True))
    if name == "map" and len(node.arguments) == 2:
        return dict(zip(*map(_value, node.arguments), strict=True))
    if bare := node.bare_name:
        return bare
    raise QueryError(f"survey() takes constants. Put {title_of(node)} in single quotes.")
