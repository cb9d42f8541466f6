"""The command that fits a model: its options, and what it does."""

import argparse
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.cli.flags import NUMBER, Group, flag
from sqlsurvey.cli.opening import opened_survey
from sqlsurvey.cli.options import INFERENCE, estimate_options
from sqlsurvey.cli.streams import deliver, deliver_plain, tell
from sqlsurvey.errors import QueryError

if TYPE_CHECKING:
    from sqlsurvey.results import Estimates, Model

FORMULA = {"metavar": "FORMULA", "help": "in quotes, such as 'y ~ age + C(race, ref=3) * sex'"}

MODEL = Group(
    "model",
    {
        "family": {
            "metavar": "FAMILY",
            "help": "linear (the default), logistic, probit, poisson, gamma, multinomial or "
            "ordinal",
        },
        "confidence": INFERENCE.options["confidence"],
        "df": {
            **INFERENCE.options["df"],
            "help": "degrees of freedom: design (the default), residual as in R, domain, strata, "
            "a number, or inf for normal limits",
        },
        "reliability": INFERENCE.options["reliability"],
    },
)

RESULTS = Group(
    "in place of the coefficients (give one of --exp, --test and --margins)",
    {
        "exp": {"action": "store_true", "help": "odds ratios, or ratios of rates or means"},
        "test": {
            "metavar": "TERMS",
            "nargs": "?",
            "action": "append",
            "help": "the adjusted Wald F for a term, for several joined by +, or with no value "
            "for all; may be repeated",
        },
        "margins": {
            "metavar": "COLUMN",
            "help": "the mean prediction with this column set to each of its levels",
        },
        "at": {
            "metavar": "VALUE",
            "action": "append",
            "help": "a value for --margins to set; repeat it, or put commas between the numbers "
            "of a numeric predictor",
        },
        "interval": {
            "metavar": "KIND",
            "help": "the margins' limits: logit, the default for a probability, or wald",
        },
        "unconditional": {
            "action": argparse.BooleanOptionalAction,
            "help": "whether margins allow for the sampling of the other predictors; by default "
            "they do",
        },
    },
)


def regress(arguments: argparse.Namespace) -> None:
    """Fit the model, and deliver one table: its coefficients, ratios, tests or margins."""
    _check_options(arguments)
    options = MODEL.given(arguments) | estimate_options(arguments)
    with opened_survey(arguments) as (survey, inputs):
        model = survey.regress(arguments.formula, **options)
        estimates = _estimates(model, arguments)
        if "show_sql" in arguments:
            tell(model.sql + f"\n\n{estimates.sql}" * ("margins" in arguments))
        if "test" in arguments:
            _deliver_tests(model, arguments, inputs)
        else:
            deliver(estimates._report, arguments, inputs)


def _check_options(arguments: argparse.Namespace) -> None:
    """Refuse options that don't go together, before the long work."""
    if len(chosen := [flag(name) for name in ("exp", "test", "margins") if name in arguments]) > 1:
        raise QueryError(f"{' and '.join(chosen)} each give a table of their own. Give only one.")
    for name in ("at", "interval", "unconditional"):
        if name in arguments and "margins" not in arguments:
            raise QueryError(f"{flag(name)} goes with --margins COLUMN. Give that too.")
    if "test" in arguments and "plot" in arguments:
        raise QueryError("--test gives no estimates to draw. Leave out --plot.")
    if "test" in arguments and "by" in arguments:
        raise QueryError("--test is for one model. Choose a domain with --where in place of --by.")


def _estimates(model: "Model", arguments: argparse.Namespace) -> "Estimates":
    if "margins" not in arguments:
        return model.exp() if "exp" in arguments else model
    at = _values(model, arguments.margins, arguments.at) if "at" in arguments else None
    unconditional = getattr(arguments, "unconditional", True)
    return model.margins(
        arguments.margins,
        at,
        unconditional=unconditional,
        interval=getattr(arguments, "interval", None),
    )


def _values(model: "Model", column: str, given: list[str]) -> list[Any]:
    """The values of `--at`. A categorical predictor's stay text, as in `06` or `(0,19]`."""
    assert model._report.model
    if column.strip('"`').lower() in (n.strip('"`').lower() for n in model._report.model.levels):
        return given
    parts = [part for text in given for part in text.split(",")]
    if all(map(NUMBER.fullmatch, parts)):
        return [float(part) for part in parts]
    return [{"true": True, "false": False}.get(text.lower(), text) for text in given]


def _deliver_tests(
    model: "Model", arguments: argparse.Namespace, inputs: Sequence[PathLike]
) -> None:
    import pyarrow as pa

    from sqlsurvey.report import printable
    from sqlsurvey.report.model_terms import model_title

    tests = {"(all)" if terms is None else terms: model.test(terms) for terms in arguments.test}
    rows = [{"term": terms, **dataclasses.asdict(test)} for terms, test in tests.items()]
    lines = [model_title(model._report), *model._report.heading, ""]
    lines += [f"{terms}: {test}" for terms, test in tests.items()]
    deliver_plain(pa.Table.from_pylist(rows), "\n".join(map(printable, lines)), arguments, inputs)
