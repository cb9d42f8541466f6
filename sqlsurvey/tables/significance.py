"""Whether a table's groups differ: one test for each breakdown, or letters for each pair."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from itertools import combinations, count, product
from string import ascii_uppercase

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, floats
from sqlsurvey.core.dataset import Scope
from sqlsurvey.core.options import Settings
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.statistic import Plan
from sqlsurvey.errors import QueryError, listing, warn
from sqlsurvey.estimation.contrasts import contrasts
from sqlsurvey.estimation.independence import CrossTable, test_table
from sqlsurvey.estimation.joint_tests import joint_test
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.result import Result, estimate, result_of
from sqlsurvey.inference.along import MOST_COMPARISONS, Along
from sqlsurvey.inference.comparisons import Comparisons
from sqlsurvey.inference.rao_scott import Independence
from sqlsurvey.inference.wald import WaldTest
from sqlsurvey.rows.columns import Column
from sqlsurvey.statistics.standardized import Standard
from sqlsurvey.tables.breakdowns import Breakdown, TableGroups
from sqlsurvey.tables.variables import Kind

_FIGURES = ("statistic", "df1", "df2", "p")


def tests_of(
    result: Result,
    origin: Origin,
    groups: TableGroups,
    breakdowns: Sequence[Breakdown],
    kinds: Mapping[Column, Kind],
    standard: Standard | None,
) -> pa.Table:
    """A test for each variable and breakdown, in each combination of the `by` columns."""
    by, table, domains = len(result.report.keys) - 2, result.report.table, origin.domains
    names = np.array(table["variable"].to_pylist())
    scope = Scope(origin.plan.scope.by[:by], origin.plan.scope.where)
    found, reasons = {}, {}
    for (number, breakdown), (y, kind) in product(enumerate(breakdowns), kinds.items()):
        if not breakdown.columns:
            continue
        rows = np.flatnonzero((groups.breakdown[domains] == number) & (names == y.name))
        is_crude = standard is None or standard.column in (*scope.by, *breakdown.columns)
        crossed = None
        for crossing in np.unique(groups.crossing[domains[rows]]):
            own = rows[groups.crossing[domains[rows]] == crossing]
            test: Independence | WaldTest | None = None
            try:
                if kind in ("share", "levels") and is_crude:
                    cells = CrossTable.by(y, *breakdown.columns)
                    plan = Plan(scope, Settings(df=origin.plan.settings.df), [cells])
                    if origin.plan.settings.listwise:
                        valid = cells.valid.also(*kinds)
                        plan = replace(plan, statistics=[replace(cells, valid=valid)])
                    crossed = crossed or estimate(origin.dataset, plan)
                    test = test_table(crossed, int(crossing))
                else:
                    test = _equal_groups(table, origin, own)
            except QueryError as error:
                reasons[f"{y.name} by {breakdown.name}"] = str(error)
            found[own[0]] = asdict(test) if test else {}
    if reasons:
        warn(f"No test for {listing(list(reasons))}. {next(iter(reasons.values()))}")
    firsts = sorted(found)
    labels = table.select([*range(by + 1), table.column_names.index("variable")])
    tests = labels.take(pa.array(firsts, pa.int64()))
    for name in _FIGURES:
        figures = [found[first].get(name) for first in firsts]
        tests = tests.append_column(name, pa.array(figures, pa.float64()))
    return tests


def names_of_tests(kinds: Mapping[Column, Kind], is_standardized: bool, is_pooled: bool) -> str:
    """Which tests `tests_of` makes, for a footnote."""
    if is_pooled:
        return "Wald test, pooled over the imputations (D1)"
    of_shares = {kind in ("share", "levels") for kind in kinds.values()}
    if not any(of_shares):
        return "adjusted Wald test"
    if of_shares == {True} and not is_standardized:
        return "Rao-Scott F test"
    percents = "crude percents" if is_standardized else "percents"
    return f"Rao-Scott F test for {percents}, and adjusted Wald test for the rest"


def _equal_groups(table: pa.Table, origin: Origin, rows: Ints) -> WaldTest:
    """The Wald test that the groups which have valid rows have the same estimates."""
    rows = rows[floats(table["n"])[rows] > 0]
    groups = len(np.unique(origin.domains[rows]))
    if groups < 2:
        raise QueryError("It takes two groups that have values.")
    # Shares of levels add up to 1, so the last level says nothing new.
    levels = len(rows) // groups
    taken = np.eye(levels)[: max(levels - 1, 1)]
    slopes = np.kron(np.diff(np.eye(groups), axis=0), taken).astype(float)

    def differences(values: Floats) -> tuple[Floats, Floats]:
        return slopes @ values, slopes

    return joint_test(origin, rows, differences)


def letters_of(
    result: Result, origin: Origin, groups: TableGroups, level: float
) -> tuple[pa.Array, dict[tuple[str, str], str]]:
    """Each row's letters: those of the groups that it significantly exceeds. And each group's."""
    table, keys = result.report.table, result.report.keys
    named = list(zip(table[keys[-2]].to_pylist(), table[keys[-1]].to_pylist(), strict=True))
    along = Along(result.labels, keys, "group", "breakdown")
    # As in a banner book, the letters run on from one breakdown to the next.
    every = [(breakdown, group) for breakdown, names in along.groups.items() for group in names]
    letters = dict(zip(every, _letters(len(every)), strict=True))
    if sum(len(rows) * (len(rows) - 1) // 2 for rows in along.families) > MOST_COMPARISONS:
        raise QueryError(f"letters compares at most {MOST_COMPARISONS:,} pairs. Merge groups.")
    # A suppressed figure is compared with nothing, which would say how large it is.
    flags = table["flag"].to_pylist() if result.report.flags else [None] * len(table)
    pairs = np.array(
        [
            pair
            for rows in along.families
            for pair in combinations([row for row in rows if flags[row] != "suppress"], 2)
        ],
        np.int64,
    ).reshape(-1, 2)
    exceeded: list[list[str]] = [[] for _ in named]
    breakdown = groups.breakdown[origin.domains][pairs[:, 0]]
    for number in np.unique(breakdown):  # Apart, so that no scan crosses the breakdowns.
        own = pairs[breakdown == number]
        entries = np.tile([1.0, -1.0], len(own)), own.ravel(), 2 * np.arange(len(own) + 1)
        asked = Comparisons(Matrix(entries, (len(own), len(named))), {}, {}, np.arange(len(own)))
        tested = result_of(contrasts(origin, asked, "wald")).report.table
        is_first = floats(tested["estimate"]) > 0
        for pair in np.flatnonzero(floats(tested["p"], 1) < level):
            higher, lower = own[pair] if is_first[pair] else own[pair][::-1]
            exceeded[higher].append(letters[named[lower]])
    separator = " " if len(every) > len(ascii_uppercase) else ""
    joined = [separator.join(sorted(one)) or None for one in exceeded]
    return pa.array(joined, pa.string()), letters


def _letters(size: int) -> list[str]:
    """A, B, C and so on, or AA, AB, AC if the table has too many groups for that."""
    length = next(n for n in count(1) if len(ascii_uppercase) ** n >= size)
    return ["".join(one) for one in product(ascii_uppercase, repeat=length)][:size]
