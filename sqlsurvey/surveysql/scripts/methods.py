"""A `Survey`'s methods as table functions, made from the table of options."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.signatures import Gives, Operation, Option, ValueType, methods, operation
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.trees.nodes import Node
from sqlsurvey.errors import QueryError, suggestion
from sqlsurvey.surveysql.scripts.calls import arguments_of, degrees

_RENAMED = {"trim": "trim_weights", "table": "survey_table", "check": "check_design"}
"""The methods whose names are keywords."""
_LEFT_OUT = ("describe", "query")
_FOLLOW_UPS = ("margins", "curve", "subgroups", "predict", "exp", "compare", "trend", "test")
"""Methods of a result that an argument of the same name calls, in this order."""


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
        for name, follow_up in self._follow_ups(method).items():
            known = dict([*follow_up.options.items()][1:]) | known
            known.setdefault(name, Option(name, ValueType(), follow_up.doc.summary))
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
        for name in self._follow_ups(method):
            if (first := given.pop(name, None)) is not None and first is not False:
                result = _followed_up(getattr(result, name, None), name, first, given)
        for name in given:
            raise QueryError(f"{name} goes with one of {', '.join(_FOLLOW_UPS)}. Give that too.")
        if isinstance(result, self._survey):
            found: Dataset = result._dataset
            return found
        if hasattr(result, "to_arrow"):
            return result.to_arrow()
        is_record = is_dataclass(result) and not isinstance(result, type)
        return pa.Table.from_pylist([asdict(result) if is_record else {method.name: result}])

    def _follow_ups(self, method: Operation) -> dict[str, Operation]:
        result = self._results.get(method.returns)
        return {n: operation(getattr(result, n)) for n in _FOLLOW_UPS if hasattr(result, n)}


def _followed_up(
    method: Callable[..., Any] | None, name: str, first: Any, given: dict[str, Any]
) -> Any:
    """Call a result's method, and take its options out of `given`."""
    if method is None:
        raise QueryError(f"{name} does not apply to the result of the other arguments.")
    known = operation(method).options
    own = {option: given.pop(option) for option in list(given) if option in known}
    return method(*[first] * (first is not True), **own)


def _with_tuples(method: Operation, given: dict[str, Any]) -> dict[str, Any]:
    """SQL writes a pair, such as bounds, as a list."""
    return {
        name: tuple(value)
        if isinstance(value, list) and method.options[name].type.fields
        else value
        for name, value in given.items()
    }
