"""The text that grids and plots share: titles, and the labels of domains and breakdowns."""

import math
import re
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.matching import python_values
from sqlsurvey.report.base import Report, spelled
from sqlsurvey.report.characters import printable_lines
from sqlsurvey.report.digits import formatted

MISSING = "(missing)"
ALL = "(all)"
TOTAL = "Total"
UNITS = {
    "mean": "mean",
    "median": "median",
    "total": "total",
    "geometric_mean": "geometric mean",
    "gini": "Gini coefficient",
    "poverty": "% in poverty",
    "share_ratio": "quintile share ratio",
}
"""The words that follow a variable's name in a `Table`, for each kind that is not a share."""

_LONGEST_LABEL = 300
_STATISTICS = {
    "std": "Standard deviation",
    "geometric_mean": "Geometric mean",
    "gini": "Gini coefficient",
    "poverty": "Poverty measure",
    "share_ratio": "Share ratio",
}
"""The titles that are not just the statistic's name with a capital letter."""
_INTERVALS = {
    "logit": "logit",
    "log": "log",
    "cases": "log",
    "fisher": "Fisher's z",
    "loglog": "log-log",
}
"""How headings name the intervals. Any other is a person's name, and gets capitals."""


def key_labels(report: Report, rows: pa.Table) -> dict[str, list[str]]:
    """The labels of each `by` column, for `rows` taken from the report's table.

    A column that a subtotal sums over reads "(all)", so the `grouping` mask itself is left out.
    """
    names = report.keys[:-1] if report.subtotals else report.keys
    masks = rows[report.keys[-1]].to_pylist() if report.subtotals else [0] * rows.num_rows
    return {
        name: [
            ALL if mask >> (len(names) - 1 - place) & 1 else MISSING if v is None else label(v)
            for v, mask in zip(python_values(rows[name]), masks, strict=True)
        ]
        for place, name in enumerate(names)
    }


def label(value: Any) -> str:
    """A value as printable text with its line breaks, shortened if it is very long."""
    text = spelled(value)
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2]}...{text[-_LONGEST_LABEL // 2 :]}"
    # Quote text that could be misread: "", "a " with its space, or "(all)" as a value in the data.
    plain = text not in ("", ALL, MISSING) and text == text.strip(" \r\n")
    return printable_lines(text if plain else f'"{text}"')


def is_code(text: str) -> bool:
    """Whether a label is a number or a boolean, which says little without its column's name."""
    return bool(re.fullmatch(r"[-\d.]+|true|false", text))


def worded(text: str, separator: str | None = None) -> str:
    """Yes and No for a condition's values. `separator` joins the values of crossed columns."""
    values = text.split(separator) if separator else [text]
    return (separator or "").join({"true": "Yes", "false": "No"}.get(v, v) for v in values)


def constants(table: pa.Table) -> dict[str, Any]:
    """The columns that can move to the heading because all rows agree, and their values."""
    names = ["variable", "statistic", "df"] + (["n", "weighted_n"] if table.num_rows > 1 else [])
    return {
        name: table[name][0].as_py()
        for name in names
        if table.num_rows
        and not table[name].null_count
        and pc.all(pc.equal(table[name], table[name][0])).as_py()
    }


def title(report: Report, statistic: str | None, variable: str | None) -> str:
    """A title such as "Mean of income". `statistic` or `variable` is None where rows differ."""
    if report.shape:
        return shape_title(report)
    if statistic == "count" and variable == "count(*)":
        return "Population count"
    if statistic == "contrast" and variable is not None:
        return f"Contrast: {label(variable)}"
    if statistic in (None, "expression") or (report.named and variable is not None):
        return "Estimates" if variable is None else f"Estimates of {label(variable)}"
    name = _STATISTICS.get(str(statistic), label(statistic).capitalize())
    return f"{name}s" if variable is None else f"{name} of {label(variable)}"


def shape_title(report: Report) -> str:
    """The title of curves or subgroups, such as "Hazard ratios across age"."""
    if report.shape == "survival":
        return "Survival"
    is_ratio = report.interval == "log"
    if report.shape == "curve":
        name = report.ratios if is_ratio else "differences in the linear predictor"
        return f"{name.capitalize()} across {label(report.across)}"
    name = report.ratios if is_ratio else "coefficients"
    return f"{name.capitalize()} for {label(report.across)} in subgroups"


def estimate_name(report: Report) -> str:
    """The heading of the estimates of curves or subgroups, such as "Hazard ratio"."""
    if report.interval == "log":
        return singular(report.ratios)
    return {"survival": "Survival", "curve": "Difference"}.get(report.shape, "Coefficient")


def singular(scale: str) -> str:
    """The name of a model's estimates as a heading: "odds ratios" becomes "Odds ratio"."""
    return re.sub(r"(ratio|coefficient)s", r"\1", scale).capitalize()


def subgroup_paths(report: Report) -> list[tuple[str, str, str]]:
    """Each row's breakdown, its group, and its coefficient unless a group has only one."""
    table = report.table
    *by, (_, names), (_, groups) = key_labels(report, table).items()
    headings = [names, *([f"{label(key)} = {value}" for value in own] for key, own in by)]
    coefficients = [[""] * len(table)]
    if "level" in table.column_names and table["level"].null_count < len(table):
        coefficients.append(list(map(label, table["level"].to_pylist())))
    if len(table["term"].unique()) > 1:
        coefficients.append([label(report.levels.get(t, t)) for t in table["term"].to_pylist()])

    def by_row(columns: list[list[str]]) -> list[str]:
        return [", ".join(filter(None, row)) for row in zip(*columns, strict=True)]

    return list(zip(by_row(headings), map(worded, groups), by_row(coefficients), strict=True))


def limits(report: Report, df: float | None) -> str:
    """The heading's line about the confidence limits. `df` is None where rows differ in it."""
    parts = [f"Limits: {report.confidence * 100:.10g}% confidence"]
    if report.interval != "wald":
        parts.append(_INTERVALS.get(report.interval, report.interval.title()))
    if df == math.inf:
        parts.append("normal distribution")
    elif df is not None:
        said = formatted("df", df)
        parts.append(f"{said} degree{'' if said == '1' else 's'} of freedom")
    return ", ".join(parts)


@dataclass(frozen=True)
class Breakdowns:
    """The rows of a `Table`, or of a query with GROUPING SETS, as printable text."""

    by: dict[str, list[str]]
    """The labels of each column that crosses all of the breakdowns."""
    names: list[str]
    """Each row's breakdown, which is empty for the total."""
    groups: list[str]

    def order(self) -> list[int]:
        """The row numbers, with the total first and each breakdown's rows together."""
        places = {name: i for i, name in enumerate(dict.fromkeys(["", *self.names]))}
        return sorted(range(len(self.names)), key=lambda row: places[self.names[row]])


def breakdowns(report: Report) -> Breakdowns | None:
    """Each row's breakdown and group, or None if some rows cross all keys, as in a ROLLUP."""
    table, keys = report.table, key_labels(report, report.table)
    if report.wide:
        titles = report.wide.titles
        pairs = list(zip(*(table[name].to_pylist() for name in report.keys[-2:]), strict=True))
        return Breakdowns(
            {label(titles.get(name, name)): keys[name] for name in report.keys[:-2]},
            ["" if group is None else label(titles.get(name, name)) for name, group in pairs],
            [TOTAL if group is None else worded(label(group), ", ") for _, group in pairs],
        )
    masks = table[report.keys[-1]].to_pylist() if report.subtotals else []
    if not masks or 0 in masks:
        return None
    bits = {name: 1 << place for place, name in enumerate(reversed(keys))}
    by = [name for name in keys if not any(mask & bits[name] for mask in set(masks))]
    own = [[name for name in keys if name not in by and not mask & bits[name]] for mask in masks]
    return Breakdowns(
        {label(name): keys[name] for name in by},
        [", ".join(map(label, names)) for names in own],
        [", ".join(keys[name][row] for name in names) or TOTAL for row, names in enumerate(own)],
    )


def grouped_by(report: Report) -> str:
    """The end of a title, such as ", by sex and age". It is empty if there are no groups."""
    stacked = breakdowns(report)
    names = [*stacked.by, *filter(None, dict.fromkeys(stacked.names))] if stacked else []
    names = names if stacked else [label(name) for name in key_labels(report, report.table[:0])]
    if report.shape:  # The title already names the last keys.
        names = names[: -2 if report.shape == "subgroups" else -1]
    return f", by {joined(names)}" if names else ""


def joined(names: list[str]) -> str:
    """`a`, `a and b`, `a, b and c`."""
    last = ", and " if any(" and " in name for name in names) else " and "
    return last.join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
