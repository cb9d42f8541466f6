"""A `Survey`'s methods as table functions, made from the table of options."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.follow_ups import chosen, follow_ups
from sqlsurvey.basics.matching import one_row
from sqlsurvey.basics.signatures import Gives, Operation, Option, ValueType, methods
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.trees.nodes import Node
from sqlsurvey.errors import QueryError, suggestion
from sqlsurvey.surveysql.scripts.calls import arguments_of, degrees

_RENAMED = {"trim": "trim_weights", "table": "survey_table", "check": "check_design"}
"""The methods whose names are keywords."""
_LEFT_OUT = ("describe", "query")
_BESIDE_THE_TABLE = ("tests", "smd")
"""The options whose figures are in `Table.tests` alone."""


class Methods:
    """The table functions. The public classes lie above this package, so they are handed in."""

    def __init__(self, survey: Any, results: Mapping[str, type]) -> None:
        """`survey` is the class `Survey`, and `results` are those of its results, by name."""
        self._survey, self._results = survey, results
        self.functions = {
            _RENAMED.get(one.name, one.name): one
            for one in methods(survey)
            if one.gives is not Gives.NOTHING and one.name not in _LEFT_OUT
        }

    def options(self, call: Node) -> dict[str, tuple[Option, Node]]:
        """A call's arguments after the survey, each with the option that it gives."""
        function = call.function
        method, ((_, *unnamed), named) = self.functions[function], arguments_of(call)
        positional = [name for name, option in method.options.items() if option.positional]
        known = dict(method.options)
        for one in follow_ups(method, self._results):
            known = {**one.options, one.name: Option(one.name, ValueType(), "")} | known
        if len(unnamed) > len(positional) or named.keys() & positional[: len(unnamed)]:
            raise QueryError(
                f"{function}() takes a survey{''.join(f', {name}' for name in positional)}, and "
                "then named arguments, as in by := 'sex'. For several columns, give a list."
            )
        for name in (name for name in named if name not in known):
            hint = suggestion(name, known) or f" Its arguments are {', '.join(known)}."
            raise QueryError(f"{function}() has no argument {name}.{hint}")
        given = dict(zip(positional, unnamed, strict=False)) | named
        return {name: (known[name], value) for name, value in given.items()}

    def call(self, function: str, dataset: Dataset, given: dict[str, Any]) -> Dataset | pa.Table:
        """Call a method. A weighting method gives a survey, and any other gives a table."""
        method = self.functions[function]
        own = {name: given.pop(name) for name in list(given) if name in method.options}
        for name in (name for name in _BESIDE_THE_TABLE if own.get(name)):
            raise QueryError(
                f"{function}() gives the long table, which lacks the figures of {name}. Read "
                "Table.tests in Python, or test with independence(), or with compare and test."
            )
        if "df" in own:
            own["df"] = degrees(own["df"])
        asked = chosen(follow_ups(method, self._results), given, self._results)
        result = getattr(self._survey._of(dataset), method.name)(**_with_tuples(method, own))
        for one in asked:
            first = given.pop(one.name)
            own = {
                option.name: given[name] for name, option in one.options.items() if name in given
            }
            result = getattr(result, one.name)(*[first] * (first is not True), **own)
        if isinstance(result, self._survey):
            found: Dataset = result._dataset
            return found
        if hasattr(result, "to_arrow"):
            return result.to_arrow()
        return one_row(method.name, result)


def _with_tuples(method: Operation, given: dict[str, Any]) -> dict[str, Any]:
    """SQL writes a pair, such as bounds, as a list."""
    return {
        name: tuple(value)
        if isinstance(value, list) and method.options[name].type.fields
        else value
        for name, value in given.items()
    }
