"""The methods of a result, such as `exp`, as further arguments of the call that gives it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from sqlsurvey.basics.signatures import Gives, Operation, methods, operation
from sqlsurvey.errors import QueryError, argument

_ONLY_AFTER_MODELS = ("exp",)
"""Every result has these methods, but they refuse estimates that do not come from a model."""


def follow_ups(method: Operation, results: Mapping[str, Any]) -> list[Operation]:
    """The methods of `method`'s result that the command and SQL can call, in the order they run.

    A class's own methods come before inherited ones, and a test is last. A follow-up's first option
    takes the follow-up's name, as in `--compare region`. An option whose name `method` also uses
    gets a prefix, as in `margins_by`. `results` has the classes of results, by name.
    """
    found: dict[str, Operation] = {}
    owners = results[method.returns].__mro__ if method.gives is Gives.ESTIMATES else ()
    for one in (one for owner in owners for one in methods(owner)):
        options = list(one.options.values())
        takes_any_object = bool(options) and options[0].is_source
        would_refuse = one.name in _ONLY_AFTER_MODELS and not method.gives_model
        if one.gives in (Gives.VALUE, Gives.NOTHING) or takes_any_object or would_refuse:
            continue
        names = [f"{one.name}_{name}" if name in method.options else name for name in one.options]
        named = dict(zip([one.name, *names[1:]], options, strict=False))
        found.setdefault(one.name, replace(one, options=named))
    return sorted(found.values(), key=lambda one: one.gives is Gives.TEST)


def chosen(
    every: Sequence[Operation], given: Mapping[str, Any], results: Mapping[str, Any]
) -> list[Operation]:
    """The follow-ups that some arguments ask for. Any that don't go together are refused.

    A follow-up whose own argument is True is called with no first value.
    """
    asked = [one for one in every if given.get(one.name) not in (None, False)]
    for name in given.keys() - {one.name for one in every}:
        owners = [one for one in every if name in one.options]
        if owners and not any(one in asked for one in owners):
            text = argument(name) + " goes with " + argument(owners[0].name)
            for other in owners[1:]:
                text += " or " + argument(other.name)
            raise QueryError(text + ". Give that too.")
    for one in asked:
        for name in (n for n, option in one.options.items() if option.required and n not in given):
            raise QueryError(argument(one.name) + " takes " + argument(name) + " too.")
    for before, one in pairwise(asked):
        # The earlier result must have this method, with these options: only a model's `test`
        # takes terms.
        method = getattr(results.get(before.returns), one.name, None)
        used = {o.name for n, o in one.options.items() if n in given}
        used -= {o.name for n, o in one.options.items() if n == one.name and given[n] is True}
        if method is None or used - operation(method).options.keys():
            both = argument(before.name) + " and " + argument(one.name)
            raise QueryError(both + " each give a table of their own. Give only one.")
    return asked
