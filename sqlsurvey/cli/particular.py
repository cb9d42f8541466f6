"""The arguments that only some estimating commands take."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sqlsurvey.basics.decoding import decode
from sqlsurvey.cli.flags import Group, numbers
from sqlsurvey.cli.inequality import POVERTY, SHARE_RATIO
from sqlsurvey.errors import DataError, QueryError


def _rates(intervals: str) -> Group:
    return Group(
        "rates",
        {
            "interval": {"metavar": "KIND", "help": intervals},
            "standardize": {
                "metavar": ("COLUMN", "LEVEL=SHARE"),
                "nargs": "+",
                "help": "standardise directly: a column, then a standard population's share or "
                "count at each of its levels",
            },
        },
    )


_WALD_OR_LOG = "wald (the default), or log for limits that stay above 0"

LIMITS = Group("limits", {"interval": {"metavar": "KIND", "help": _WALD_OR_LOG}})
MEANS = _rates(f"{_WALD_OR_LOG}; for a variable of 0 and 1, also logit, korn-graubard or wilson")
PROPORTIONS = _rates("logit (the default), korn-graubard, wilson or wald")
QUANTILES = Group(
    "quantiles",
    {
        "q": {
            "metavar": "SHARES",
            "type": numbers,
            "action": "append",
            "help": "from 0 to 1 (default 0.5); repeat it, or put commas between several",
        },
        "interval": {
            "metavar": "KIND",
            "help": "woodruff (the default), or replicate to find the quantile again under each "
            "replicate weight",
        },
        "interpolate": {
            "action": "store_true",
            "help": "read it off straight lines between neighbouring values, as heaped ones need",
        },
    },
)


def particular_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Turn the options of this module that the user gave into keyword arguments."""
    options = LIMITS.given(arguments) | MEANS.given(arguments) | QUANTILES.given(arguments)
    options |= POVERTY.given(arguments) | SHARE_RATIO.given(arguments)
    if isinstance(options.get("q"), list):  # A share ratio's is one number.
        options["q"] = [q for g in options["q"] for q in (g if isinstance(g, list) else [g])]
    if "standardize" in options:
        column, *pairs = options["standardize"]
        options["standardize"] = column, _shares(pairs)
    return options


def _shares(pairs: Sequence[str]) -> dict[str, float]:
    usage = "--standardize takes a column and then LEVEL=SHARE for each level, like age young=0.6"
    if not pairs:
        raise QueryError(f"{usage} old=0.4.")
    shares: dict[str, float] = {}
    for pair in pairs:
        level, equals, share = pair.rpartition("=")
        if level in shares:
            raise QueryError(f"--standardize has {level!r} twice. Give each level once.")
        try:
            shares[level] = float(share if equals else "")
        except ValueError:
            raise QueryError(f"{usage} old=0.4, not {pair!r}.") from None
    return shares


def read_sql(path: str) -> str:
    """Read a query's file."""
    try:
        return decoded_sql(Path(path).expanduser().read_bytes(), path)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Can't read the query in {path!r}: {reason}.") from None


def decoded_sql(data: bytes, place: str) -> str:
    try:
        return decode(data)
    except UnicodeError:
        raise DataError(
            f"Can't read the query in {place}: it is not in the UTF-8 encoding. Save it as UTF-8. "
            "Older programs on Western Windows save cp1252."
        ) from None
