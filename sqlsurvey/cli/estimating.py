"""The command of each `Survey` method that estimates, tests or summarises."""

import argparse
import dataclasses
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sqlsurvey import results
from sqlsurvey.basics.follow_ups import chosen, follow_ups
from sqlsurvey.basics.safe_writing import PathLike, writable
from sqlsurvey.basics.signatures import Gives, Operation, operation
from sqlsurvey.cli import opening, weighting
from sqlsurvey.cli.flags import Flag, Group, as_flags, flag, own_flag, spelling
from sqlsurvey.cli.streams import LAYOUT, OUTPUT, PLOT, deliver, deliver_plain, deliver_value, tell
from sqlsurvey.cli.words import NUMBER
from sqlsurvey.errors import QueryError

_SHOW_SQL = own_flag("show_sql", bool, "Print the SQL that ran, on standard error.")


def _flags_of(follow_up: Operation) -> Group:
    """The flags for a method of the result. The first has the method's name and first argument."""
    name, summary = follow_up.name, f"{follow_up.doc.summary}."
    own = [flag(replace(one, required=False), key) for key, one in follow_up.options.items()]
    own = [replace(one, reader=list) if one.name == "at" else one for one in own]
    leading = own_flag(name, bool, summary)
    if first := follow_up.options.get(name):
        metavar = "COLUMN" if first.name == "along" else first.name.upper()
        leading = flag(own[0].option, name, help=f"{summary} {first.help}", metavar=metavar)
        if not first.required:
            leading = replace(leading, reader=list, settings={"nargs": "?"})
    return Group(f"then {leading}", [leading, *own[1:]])


def groups(method: Operation) -> list[Group]:
    """The method's own flags, and then those that its kind of result calls for."""
    shared = [opening.DESIGN, opening.REPLICATES, opening.IMPUTATIONS, opening.DEFINITIONS]
    shared.append(weighting.steps("subset", "ntile"))
    for group in map(_flags_of, follow_ups(method, vars(results))):  # Two may share a flag.
        listed = {one.name for earlier in shared for one in earlier.flags}
        shared.append(replace(group, flags=[f for f in group.flags if f.name not in listed]))
    shared += [opening.READING, OUTPUT, opening.RESOURCES]
    if method.gives is Gives.ESTIMATES:
        layout = [one for one in LAYOUT.flags if one.name != "terms" or method.gives_model]
        shared += [replace(LAYOUT, flags=layout), PLOT, Group("diagnostics", [_SHOW_SQL])]
    taken = {one.name for group in shared for one in group.flags} | {"source", "command", "flags"}
    return [Group(method.name.replace("_", " "), _own_flags(method, taken)), *shared]


def _own_flags(method: Operation, taken: set[str]) -> list[Flag]:
    """Required arguments follow SOURCE. A name that is `taken` gets the method's in front."""
    positional = [one for one in method.options.values() if one.required and one.positional]
    own = [opening.SOURCE]
    for name, option in method.options.items():
        name = f"{method.name}_{name}" if name in taken else name
        if option in positional:
            takes_several = option.type.element and len(positional) == 1
            settings = {"nargs": "+" if takes_several else 1}
            own.append(flag(option, name, positional=True, settings=settings))
            continue
        own.append(flag(option, name))
        if option.type.element and option.type.element.element:
            help = f"One of {own[-1]} that is the combinations of several columns."
            crossed = replace(own[-1], name="cross", settings={"nargs": "+"})
            own.append(replace(crossed, option=replace(option, help=help)))
    return own


def run(method: Operation, arguments: argparse.Namespace) -> None:
    """Call the method and then the follow-ups that were asked for, and print or save the result."""
    options, read = groups(method)[0].given(arguments), []
    del options["source"]
    asked = _asked(method, arguments)
    if options.get("sql", "").startswith("@"):
        read.append(options["sql"][1:])
        options["sql"] = opening.read_sql(read[0])
    gives = asked[-1].gives if asked else method.gives
    output = vars(arguments).pop("output") if gives is Gives.SURVEY else None
    with opening.opened_survey(arguments, read) as (survey, inputs):
        rows_path = output and writable(output, inputs)
        made = [getattr(weighting.after_steps(survey, arguments), method.name)(**options)]
        for one, group in zip(asked, map(_flags_of, asked), strict=True):
            with spelling(as_flags(group.flags)):
                made.append(_followed_up(made[-1], one, group, arguments))
        if "show_sql" in arguments:
            tell("\n\n".join(dict.fromkeys(one.sql for one in made if hasattr(one, "sql"))))
        if gives is Gives.ESTIMATES:
            deliver(made[-1]._report, arguments, inputs)
        elif rows_path:
            made[-1].write(rows_path)
        elif isinstance(made[-1], dict):
            _deliver_tests(made[-2], made[-1], arguments, inputs)
        else:
            deliver_value(made[-1], arguments, inputs)


def _asked(method: Operation, arguments: argparse.Namespace) -> list[Operation]:
    """The follow-ups to call. Flags that don't go together are refused before the long work."""
    given = {name: value == [None] or value for name, value in vars(arguments).items()}
    asked = chosen(follow_ups(method, vars(results)), given, vars(results))
    if asked and asked[-1].gives is not Gives.ESTIMATES and "plot" in arguments:
        raise QueryError(f"--{asked[-1].name} gives no estimates to draw. Leave out --plot.")
    if asked and asked[-1].gives is Gives.SURVEY and "output" not in arguments:
        raise QueryError(f"--{asked[-1].name} gives the survey's rows. Give --output FILE too.")
    return asked


def _followed_up(result: Any, one: Operation, group: Group, arguments: argparse.Namespace) -> Any:
    """Call one follow-up. A model's test gives a dict, with a test for each time it was typed."""
    method, options = getattr(result, one.name), group.given(arguments)
    first = options.pop(group.flags[0].option.name)
    if not operation(method).options:
        return method()
    firsts = first if group.flags[0].reader else [first]
    if one.gives is Gives.TEST:
        return {"(all)" if terms is None else terms: method(terms, **options) for terms in firsts}
    if len(firsts) > 1:
        raise QueryError(f"--{one.name} is given twice.")
    if "at" in options:
        options["at"] = _values_of(result, firsts[0] or "", options["at"])
    return method(firsts[0], **options)


def _values_of(model: Any, column: str, given: list[str]) -> list[Any]:
    """The values of `--at`. A categorical predictor's stay text, as in `06` or `(0,19]`."""
    if column.strip('"`').lower() in (n.strip('"`').lower() for n in model._report.model.levels):
        return given
    parts = [part for text in given for part in text.split(",")]
    if all(map(NUMBER.fullmatch, parts)):
        return [float(part) for part in parts]
    return [{"true": True, "false": False}.get(text.lower(), text) for text in given]


def _deliver_tests(
    model: Any, tests: dict[str, Any], arguments: argparse.Namespace, inputs: Sequence[PathLike]
) -> None:
    import pyarrow as pa

    from sqlsurvey.report import model_title, printable

    rows = [{"term": terms, **dataclasses.asdict(test)} for terms, test in tests.items()]
    lines = [model_title(model._report), *model._report.heading, ""]
    lines += [f"{terms}: {test}" for terms, test in tests.items()]
    deliver_plain(pa.Table.from_pylist(rows), "\n".join(map(printable, lines)), arguments, inputs)
