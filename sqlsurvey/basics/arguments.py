"""Refuse a call whose arguments do not fit, with a message that lists the right ones."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from sqlsurvey.errors import QueryError, suggestion

Public = TypeVar("Public", bound=Callable[..., Any])


def checks_arguments(public: Public) -> Public:
    """Make a function, or a class's public methods, raise `QueryError` and not `TypeError`."""
    if inspect.isclass(public):
        for name, member in list(vars(public).items()):
            if inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
                setattr(public, name, checks_arguments(member))
        return public

    @wraps(public)
    def checked(*arguments: Any, **named: Any) -> Any:
        try:
            return public(*arguments, **named)
        except TypeError:
            _require_fit(public, arguments, named)
            raise

    return cast(Public, checked)


def _require_fit(
    function: Callable[..., Any], arguments: tuple[Any, ...], named: dict[str, Any]
) -> None:
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments, **named)
    except TypeError as error:
        given = [one for one in signature.parameters.values() if one.name != "self"]
        known = [one.name for one in given if one.kind != one.VAR_KEYWORD]
        unknown = [name for name in named if name not in known] if len(known) == len(given) else []
        title = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]
        fault = (
            f"{title} has no argument {unknown[0]}.{suggestion(unknown[0], known)}"
            if unknown
            else f"The call of {title} is wrong: {error}."
        )
        takes = f"Its arguments are {', '.join(known)}." if known else "It takes no arguments."
        raise QueryError(f"{fault} {takes}") from None
