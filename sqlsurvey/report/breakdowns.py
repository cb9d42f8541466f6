"""Name the breakdown and the group of each row, in a result that stacks several breakdowns."""

from dataclasses import dataclass

from sqlsurvey.report.base import Report
from sqlsurvey.report.display import key_labels, label

TOTAL = "Total"


@dataclass(frozen=True)
class Breakdowns:
    """The rows of a `Table`, or of a query with GROUPING SETS, as printable text."""

    by: dict[str, list[str]]
    """The labels of each column that crosses all of the breakdowns."""
    names: list[str]
    """Each row's breakdown, which is empty for the total."""
    groups: list[str]

    def order(self) -> list[int]:
        """The rows with each breakdown's together, and the total first."""
        places = {name: i for i, name in enumerate(dict.fromkeys(["", *self.names]))}
        return sorted(range(len(self.names)), key=lambda row: places[self.names[row]])


def breakdowns(report: Report) -> Breakdowns | None:
    """None unless breakdowns are stacked. A ROLLUP or CUBE crosses all its columns in some rows."""
    table, keys = report.table, key_labels(report, report.table)
    if report.wide:
        titles = report.wide.titles
        pairs = list(zip(*(table[name].to_pylist() for name in report.keys[-2:]), strict=True))
        return Breakdowns(
            {label(titles.get(name, name)): keys[name] for name in report.keys[:-2]},
            ["" if group is None else label(titles.get(name, name)) for name, group in pairs],
            [TOTAL if group is None else label(group) for _, group in pairs],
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
    """What a title ends with, such as ", by sex and age". It is empty if there are no groups."""
    stacked = breakdowns(report)
    names = [*stacked.by, *filter(None, dict.fromkeys(stacked.names))] if stacked else []
    names = names if stacked else [label(name) for name in key_labels(report, report.table[:0])]
    return f", by {joined(names)}" if names else ""


def joined(names: list[str]) -> str:
    """`a`, `a and b`, `a, b and c`."""
    last = ", and " if any(" and " in name for name in names) else " and "
    return last.join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
