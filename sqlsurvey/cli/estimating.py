"""The command of each `Survey` method that estimates, tests or summarises."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.basics.signatures import Gives, Operation, operation
from sqlsurvey.cli import opening
from sqlsurvey.cli.flags import Flag, Group, as_flags, flag, flags, own_flag, spelling
from sqlsurvey.cli.streams import LAYOUT, OUTPUT, PLOT, deliver, deliver_plain, deliver_value, tell
from sqlsurvey.cli.words import NUMBER
from sqlsurvey.errors import QueryError
from sqlsurvey.results import Estimates, Model


def _follow_up(method: Callable[..., Any], **changes: Any) -> Group:
    """The flags for a method of the result. The first has the method's name and first argument."""
    described = operation(method)
    first = next(iter(described.options.values()))
    help = f"{described.doc.summary}. {first.help}"
    leading = flag(replace(first, required=False), described.name, help=help, metavar="COLUMN")
    return Group(
        f"{leading}, in place of the estimates",
        [leading, *flags(described.options, first.name, **changes)],
    )


_COMPARE, _TREND = _follow_up(Estimates.compare), _follow_up(Estimates.trend)
_MARGINS = _follow_up(Model.margins, at={"reader": list})
_TEST = own_flag("test", bool, "One adjusted Wald test that all the rows, or comparisons, are 0.")
_EXP = own_flag("exp", bool, "Odds ratios, or ratios of rates or means.")
_TEST_TERMS = own_flag(
    "test",
    Sequence[str],
    "The adjusted Wald F for a term, for several joined by +, or with no value for all.",
    "TERMS",
    reader=list,
    settings={"nargs": "?"},
)
_FOLLOW_UPS = {
    "Estimates": [_COMPARE, _TREND, Group("a joint test", [_TEST])],
    "Model": [Group("in place of the coefficients", [_EXP, _TEST_TERMS]), _MARGINS],
}
_SHOW_SQL = own_flag("show_sql", bool, "Print the SQL that ran, on standard error.")


def groups(method: Operation) -> list[Group]:
    """The method's own flags, and then those that its kind of result calls for."""
    shared = [
        *(opening.DESIGN, opening.REPLICATES, opening.IMPUTATIONS, opening.DEFINITIONS),
        *_FOLLOW_UPS.get(method.returns, ()),
        *(opening.READING, OUTPUT, opening.RESOURCES),
    ]
    if method.gives is Gives.ESTIMATES:
        layout = [one for one in LAYOUT.flags if one.name != "terms" or method.returns == "Model"]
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
    """Call the method, and print or save its result."""
    own, *_ = groups(method)
    options, read = own.given(arguments), []
    del options["source"]
    follow_ups = _FOLLOW_UPS.get(method.returns, [])
    asked = {one.name for group in follow_ups for one in group.flags if one.dest in arguments}
    _check_follow_ups(asked, method.returns == "Model", arguments)
    if options.get("sql", "").startswith("@"):
        read.append(options["sql"][1:])
        options["sql"] = opening.read_sql(read[0])
    with opening.opened_survey(arguments, read) as (survey, inputs):
        result = getattr(survey, method.name)(**options)
        if method.gives is not Gives.ESTIMATES:
            deliver_value(result, arguments, inputs)
            return
        estimates = _followed_up(result, asked, arguments)
        if "show_sql" in arguments:
            tell(f"{result.sql}\n\n{estimates.sql}" if "margins" in asked else estimates.sql)
        if "test" not in asked:
            deliver(estimates._report, arguments, inputs)
        elif isinstance(result, Model):
            _deliver_tests(result, arguments, inputs)
        else:
            deliver_value(estimates.test(), arguments, inputs)


def _check_follow_ups(asked: set[str], is_model: bool, arguments: argparse.Namespace) -> None:
    """Refuse flags that don't go together, before the long work."""
    tables = ("exp", "test", "margins") if is_model else ("compare", "trend")
    if len(chosen := [f"--{name}" for name in tables if name in asked]) > 1:
        raise QueryError(f"{' and '.join(chosen)} each give a table of their own. Give only one.")
    for leading, *others in (_COMPARE.flags, _TREND.flags, _MARGINS.flags):
        for other in others:
            if other.name in asked and leading.name not in asked:
                raise QueryError(f"{other} goes with {leading} COLUMN. Give that too.")
    if "test" in asked and "plot" in arguments:
        raise QueryError("--test gives no estimates to draw. Leave out --plot.")
    if "test" in asked and is_model and "by" in arguments:
        raise QueryError("--test is for one model. Choose a domain with --where in place of --by.")


def _followed_up(result: Any, asked: set[str], arguments: argparse.Namespace) -> Any:
    """The comparisons, trend, margins or ratios that were asked for, or else the result itself."""
    for group in (_COMPARE, _TREND, _MARGINS):
        if (name := group.flags[0].name) in asked:
            options = group.given(arguments)
            if "at" in options:
                options["at"] = _margin_values(result, options["column"], options["at"])
            with spelling(as_flags(group.flags)):
                return getattr(result, name)(**options)
    return result.exp() if "exp" in asked else result


def _margin_values(model: Model, column: str, given: list[str]) -> list[Any]:
    """The values of `--at`. A categorical predictor's stay text, as in `06` or `(0,19]`."""
    assert model._report.model
    if column.strip('"`').lower() in (n.strip('"`').lower() for n in model._report.model.levels):
        return given
    parts = [part for text in given for part in text.split(",")]
    if all(map(NUMBER.fullmatch, parts)):
        return [float(part) for part in parts]
    return [{"true": True, "false": False}.get(text.lower(), text) for text in given]


def _deliver_tests(model: Model, arguments: argparse.Namespace, inputs: Sequence[PathLike]) -> None:
    import pyarrow as pa

    from sqlsurvey.report import model_title, printable

    tests = {"(all)" if terms is None else terms: model.test(terms) for terms in arguments.test}
    rows = [{"term": terms, **dataclasses.asdict(test)} for terms, test in tests.items()]
    lines = [model_title(model._report), *model._report.heading, ""]
    lines += [f"{terms}: {test}" for terms, test in tests.items()]
    deliver_plain(pa.Table.from_pylist(rows), "\n".join(map(printable, lines)), arguments, inputs)
