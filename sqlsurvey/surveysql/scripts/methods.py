"""A `Survey`'s methods as table functions, made from the table of options."""

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.signatures import Gives, Operation, Option, ValueType, follow_ups, methods
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.trees.nodes import Node
from sqlsurvey.errors import QueryError, suggestion
from sqlsurvey.surveysql.scripts.calls import arguments_of, degrees

_RENAMED = {"trim": "trim_weights", "table": "survey_table", "check": "check_design"}
"""The methods whose names are keywords."""
_LEFT_OUT = ("describe", "query")


class Methods:
    """The public classes lie above this package, so they are handed in."""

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
        for one in self._follow_ups(method):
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
        if "df" in own:
            own["df"] = degrees(own["df"])
        result = getattr(self._survey._of(dataset), method.name)(**_with_tuples(method, own))
        for one in self._follow_ups(method):
            if (first := given.pop(one.name, None)) is not None and first is not False:
                result = _followed_up(result, one, first, given)
        for name in given:
            leading = (one.name for one in self._follow_ups(method) if name in one.options)
            raise QueryError(f"{name} goes with {' or '.join(leading)}. Give that too.")
        if isinstance(result, self._survey):
            found: Dataset = result._dataset
            return found
        if hasattr(result, "to_arrow"):
            return result.to_arrow()
        is_record = is_dataclass(result) and not isinstance(result, type)
        return pa.Table.from_pylist([asdict(result) if is_record else {method.name: result}])

    def _follow_ups(self, method: Operation) -> list[Operation]:
        result = self._results.get(method.returns)
        return follow_ups(method, result) if result else []


def _followed_up(result: Any, follow_up: Operation, first: Any, given: dict[str, Any]) -> Any:
    """Call a result's method, and take its options out of `given`."""
    if not hasattr(result, follow_up.name):
        raise QueryError(f"{follow_up.name} does not apply to the result of the other arguments.")
    own = {one.name: given.pop(name) for name, one in follow_up.options.items() if name in given}
    return getattr(result, follow_up.name)(*[first] * (first is not True), **own)


def _with_tuples(method: Operation, given: dict[str, Any]) -> dict[str, Any]:
    """SQL writes a pair, such as bounds, as a list."""
    return {
        name: tuple(value)
        if isinstance(value, list) and method.options[name].type.fields
        else value
        for name, value in given.items()
    }
