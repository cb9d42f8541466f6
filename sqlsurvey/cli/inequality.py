"""The arguments of the commands for poverty and inequality."""

from sqlsurvey.cli.flags import NUMBER, Group


def _line(text: str) -> float | str:
    return float(text) if NUMBER.fullmatch(text) else text


POVERTY = Group(
    "poverty",
    {
        "line": {
            "metavar": "NUMBER|COLUMN",
            "type": _line,
            "help": "the poverty line; the default is a share of the median of all valid rows",
        },
        "share": {"metavar": "SHARE", "type": float, "help": "of the median (default 0.6)"},
        "within": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "groups that each have their own median; may be repeated",
        },
        "alpha": {
            "metavar": "NUMBER",
            "type": float,
            "help": "0 for the rate (the default), 1 for the gap, 2 for the severity",
        },
    },
)
SHARE_RATIO = Group(
    "share ratio",
    {
        "q": {
            "metavar": "SHARE",
            "type": float,
            "help": "of the population at the top, and at the bottom (default 0.2)",
        },
        "ties": {
            "metavar": "RULE",
            "choices": ("split", "below"),
            "help": "rows at a cutoff: split (the default), or all below it, as Eurostat has them",
        },
    },
)
