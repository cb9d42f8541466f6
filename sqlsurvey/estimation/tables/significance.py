"""Whether a table's groups differ: one test for each breakdown, or letters for each pair."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import combinations, count, product
from string import ascii_uppercase
from typing import cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sqlsurvey.basics.arrays import Floats, Ints, Mask, distinct, floats
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.dataset import Scope
from sqlsurvey.core.options import Settings
from sqlsurvey.core.passes import Work, run_together
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.errors import QueryError, argument, listing, message_of, warn
from sqlsurvey.estimation.contrasts import contrasts
from sqlsurvey.estimation.independence import test_table
from sqlsurvey.estimation.joint_tests import joint_test_of
from sqlsurvey.estimation.origin import Origin, shown_by_statistic
from sqlsurvey.estimation.pooling import derived
from sqlsurvey.estimation.result import Result, estimate_further, result_of
from sqlsurvey.estimation.tables.breakdowns import Breakdown, TableGroups, scope_of
from sqlsurvey.estimation.tables.questions import TableVariable
from sqlsurvey.estimation.tables.variables import TableRow
from sqlsurvey.inference.along import MOST_COMPARISONS, Along
from sqlsurvey.inference.comparisons import Comparisons
from sqlsurvey.inference.rao_scott import Independence
from sqlsurvey.inference.wald import WaldTest
from sqlsurvey.report.base import Kind
from sqlsurvey.statistics.cross_table import CrossTable
from sqlsurvey.statistics.mean import Mean
from sqlsurvey.statistics.mean_rank import MeanRank
from sqlsurvey.statistics.proportion import Proportion
from sqlsurvey.statistics.standardized import Standard

_FIGURES = ("statistic", "df1", "df2", "p")
Test = Independence | WaldTest


@dataclass(frozen=True)
class TestedRows:
    """A family: the rows of one variable or choice, in one breakdown and combination of `by`."""

    first: int
    """The first of these rows in the result."""
    place: int
    """The variable's place among the table's statistics."""
    breakdown: int
    crossing: int
    """The place among the combinations of the `by` columns."""


def families_of(
    origin: Origin,
    groups: TableGroups,
    breakdowns: Sequence[Breakdown],
    variables: Sequence[TableVariable],
) -> list[TestedRows]:
    """The families whose groups are to be compared, in the table's order. Nets have none."""
    domains = origin.domains
    keys = [_places(origin), groups.breakdown[domains], groups.crossing[domains]]
    found = (
        TestedRows(int(row), *(int(key[row]) for key in keys))
        for row in np.sort(distinct(keys, len(domains))[0])
    )
    return [f for f in found if breakdowns[f.breakdown].columns and not variables[f.place].is_net]


def _places(origin: Origin) -> Ints:
    """Each row's statistic."""
    return origin.by_row(np.full(len(one.fit), n) for n, one in enumerate(origin.estimated))


def tests_of(
    origin: Origin,
    groups: TableGroups,
    breakdowns: Sequence[Breakdown],
    variables: Sequence[TableVariable],
    families: Sequence[TestedRows],
    standard: Standard | None,
) -> tuple[dict[str, list[float | None]], str]:
    """The figures of each family's test.

    Also gives a footnote that names the tests, and any groups that they leave out.
    """
    by, domains, places = groups.keys.num_columns - 2, origin.domains, _places(origin)
    scope = Scope(origin.plan.scope.by[:by], origin.plan.scope.where)
    of_table = _Compared.of(origin, groups, np.arange(len(origin.order)))
    titles, withouts, tests_to_run = {}, {}, {}
    for number in dict.fromkeys(family.breakdown for family in families):
        breakdown, own_families = breakdowns[number], [f for f in families if f.breakdown == number]
        is_crude = standard is None or standard.column in (*scope.by, *breakdown.columns)
        kinds = {family.place: variables[family.place].kind for family in own_families}
        shares = [n for n, kind in kinds.items() if kind in ("share", "levels") and is_crude]
        medians = [n for n, kind in kinds.items() if kind == "median"]
        crossed = _cross_tables(origin, scope, breakdown, shares) if shares else None
        ranks = _ranks(origin, scope, breakdown, medians) if medians else []
        in_breakdown = groups.breakdown[domains] == number
        for family in own_families:
            first, place, variable = family.first, family.place, variables[family.place]
            compared, own = of_table, np.flatnonzero(in_breakdown & (places == place))
            if place in medians:
                compared = ranks[medians.index(place)]
                own = np.arange(len(compared.origin.order))
            here = own[(compared.crossing[own] == family.crossing) & compared.has_rows[own]]
            # Rao and Scott's test takes a share of 0 as it is, since it pools the shares.
            unfit = compared.lacks_se[here] | (compared.is_lucky[here] & (place not in shares))
            without = withouts[first] = set(compared.names[here[unfit]])
            name = variable.name if variable.level is None else f"{variable.name}: {variable.level}"
            titles[first] = f"{name} by {breakdown.name}"
            if crossed and place in shares:
                work = test_table(crossed, shares.index(place), family.crossing, without)
            else:
                kept = np.array([name not in without for name in compared.names[here]], bool)
                work = _equal_groups(compared.origin, here[kept])
            tests_to_run[first] = _test_or_refusal(work)
    found: dict[int, dict[str, float]] = {}
    reasons: dict[str, str] = {}
    left_out: dict[str, None] = {}
    for first, test in zip(tests_to_run, run_together(tests_to_run.values()), strict=True):
        if isinstance(test, QueryError):
            found[first], reasons[titles[first]] = {}, message_of(test)
        else:
            found[first] = asdict(test)
            left_out |= dict.fromkeys(f"{n} in {titles[first]}" for n in sorted(withouts[first]))
    if reasons:
        warn(f"No test for {listing(list(reasons))}. " + next(iter(reasons.values())))
    footnote = _names_of_tests(
        {one.kind for one in variables}, standard is not None, bool(origin.imputations)
    )
    if left_out:
        said = f"groups whose error the sample can't show: {listing(list(left_out), None, '; ')}"
        warn(f"The tests leave out {said}.")
        footnote += f", without {said}"
    return {name: [found[f.first].get(name) for f in families] for name in _FIGURES}, footnote


@dataclass(frozen=True)
class _Compared:
    """The rows of a result whose groups a test compares."""

    origin: Origin
    names: NDArray[np.object_]
    """Each row's group."""
    crossing: Ints
    """Each row's place among the combinations of the `by` columns."""
    has_rows: Mask
    lacks_se: Mask
    is_lucky: Mask
    """Where se is 0 only because the values happen to be equal."""

    @classmethod
    def of(cls, origin: Origin, groups: TableGroups, rows: Ints) -> "_Compared":
        origin = replace(origin, order=origin.order[rows])
        is_lucky = np.zeros(len(origin.order), bool)
        for copy in origin.copies() or [origin]:
            marks = ((one.fit.estimates.unscored, len(one.fit)) for one in copy.estimated)
            is_lucky |= origin.by_row(
                found.get(Note.ZERO_SE_BY_LUCK, np.zeros(n, bool)) for found, n in marks
            )
        return cls(
            origin,
            np.array(groups.names, object)[origin.domains],
            groups.crossing[origin.domains],
            origin.by_row(one.fit.size.n > 0 for one in origin.estimated),
            origin.by_row(np.isnan(one.variance.se) for one in origin.estimated),
            is_lucky,
        )


async def _test_or_refusal(work: Work[Test]) -> Test | QueryError:
    try:
        return await work
    except QueryError as error:
        return error


def estimate_for_rows(
    origin: Origin, scope: Scope, places: Sequence[int], make: Callable[[TableRow], Statistic]
) -> Origin:
    """Estimate, from a table's own scans, `make(row)` for each of its `TableRow`s at `places`."""

    def work(copy: Origin) -> Origin:
        rows = cast(Sequence[TableRow], copy.plan.statistics)
        statistics = [make(rows[place]) for place in places]
        return estimate_further(copy, Plan(scope, Settings(df=copy.plan.settings.df), statistics))

    return derived(origin, work)


def _cross_tables(
    origin: Origin, scope: Scope, breakdown: Breakdown, places: Sequence[int]
) -> Origin:
    def cross_table(row: TableRow) -> Statistic:
        shares = row.crude
        assert isinstance(shares, Proportion | Mean)
        label = f"{shares.label} and {breakdown.name}"
        return CrossTable(label, shares.valid, shares, breakdown.columns)

    return estimate_for_rows(origin, scope, places, cross_table)


def _ranks(
    origin: Origin, given: Scope, breakdown: Breakdown, places: Sequence[int]
) -> list[_Compared]:
    """For each of some medians, the mean rank of each of a breakdown's groups."""

    def mean_rank(row: TableRow) -> Statistic:
        return MeanRank(row.label, row.crude.valid.also(*breakdown.columns), row.y, given.by)

    found = estimate_for_rows(origin, scope := scope_of(given, [breakdown]), places, mean_rank)
    groups = TableGroups(found.keys, scope, [breakdown], len(given.by))
    found = found.only(groups.shown)
    return [_Compared.of(found, groups, one.rows) for one in shown_by_statistic(found)]


def _names_of_tests(shown: set[Kind], is_standardized: bool, is_pooled: bool) -> str:
    has_shares = bool(shown & {"share", "levels"}) and not is_pooled
    others = (
        shown - {"median"} - ({"share", "levels"} if has_shares and not is_standardized else set())
    )
    tests = {
        "Rao-Scott F test": has_shares and ("crude percents" if is_standardized else "percents"),
        "rank test": "median" in shown and "medians",
        "Wald test" if is_pooled else "adjusted Wald test": others and "the rest",
    }
    used = {name: purpose for name, purpose in tests.items() if purpose}
    *first, last = (name if len(used) == 1 else f"{name} for {of}" for name, of in used.items())
    return (
        ", ".join([*first, "and " * bool(first) + last])
        + ", pooled over the imputations (D1)" * is_pooled
    )


async def _equal_groups(origin: Origin, rows: Ints) -> Test:
    """The Wald test that some groups have the same estimates."""
    groups = len(np.unique(origin.domains[rows]))
    if groups < 2:
        raise QueryError("It takes two groups that have values and standard errors.")
    # Shares of levels add up to 1, so the last level says nothing new.
    levels = len(rows) // groups
    taken = np.eye(levels)[: max(levels - 1, 1)]
    slopes = np.kron(np.diff(np.eye(groups), axis=0), taken).astype(float)

    def differences(values: Floats) -> tuple[Floats, Floats]:
        return slopes @ values, slopes

    return await joint_test_of(origin, rows, differences)


def letters_of(
    result: Result, origin: Origin, groups: TableGroups, level: float
) -> tuple[pa.Array, dict[tuple[str, str], str]]:
    """The letters of the groups that each row significantly exceeds, and each group's letter."""
    table, keys = result.report.table, result.report.keys
    named = list(zip(table[keys[-2]].to_pylist(), table[keys[-1]].to_pylist(), strict=True))
    along = Along(result.labels, keys, "group", "breakdown")
    # As in a banner book, the letters run on from one breakdown to the next.
    every = [(breakdown, group) for breakdown, names in along.groups.items() for group in names]
    letters = dict(zip(every, _letters(len(every)), strict=True))
    if sum(len(rows) * (len(rows) - 1) // 2 for rows in along.families) > MOST_COMPARISONS:
        raise QueryError(
            argument("letters") + f" compares at most {MOST_COMPARISONS:,} pairs. Merge groups."
        )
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
    low, high = (floats(table[name], np.nan) for name in ("ci_low", "ci_high"))
    exceeded: list[list[str]] = [[] for _ in named]
    breakdown = groups.breakdown[origin.domains][pairs[:, 0]]
    for number in np.unique(breakdown):  # Apart, so that no scan crosses the breakdowns.
        own = pairs[breakdown == number]
        entries = np.tile([1.0, -1.0], len(own)), own.ravel(), 2 * np.arange(len(own) + 1)
        asked = Comparisons(Matrix(entries, (len(own), len(named))), {}, {}, np.arange(len(own)))
        tested = result_of(contrasts(origin, asked, "wald")).report.table
        is_first, p = floats(tested["estimate"]) > 0, floats(tested["p"], np.nan)
        # Against a cell whose se is 0 by luck there is no test, so the limits must not overlap.
        are_apart = (low[own].max(axis=1) > high[own].min(axis=1)) & (floats(tested["se"], -1) >= 0)
        for pair in np.flatnonzero(np.where(np.isnan(p), are_apart, p < level)):
            higher, lower = own[pair] if is_first[pair] else own[pair][::-1]
            exceeded[higher].append(letters[named[lower]])
    separator = " " if len(every) > len(ascii_uppercase) else ""
    joined = [separator.join(sorted(one)) or None for one in exceeded]
    return pa.array(joined, pa.string()), letters


def _letters(size: int) -> list[str]:
    """A, B, C and so on, or AA, AB, AC if the table has too many groups for that."""
    length = next(n for n in count(1) if len(ascii_uppercase) ** n >= size)
    return ["".join(one) for one in product(ascii_uppercase, repeat=length)][:size]
