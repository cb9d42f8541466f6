"""A sample and its design, from which estimates are asked.

Methods import what they delegate to, so that `import sqlsurvey` loads no dependency.
Each public method's signature and docstring also make its command, flags and help.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, Unpack

from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.basics.keywords import (
    InferenceOptions,
    Names,
    Options,
    Reliability,
    ShareInterval,
    TableOptions,
)
from sqlsurvey.basics.question import Variables
from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.design.values import Design
from sqlsurvey.errors import DesignError, warn

if TYPE_CHECKING:
    from sqlsurvey.core.dataset import Dataset
    from sqlsurvey.core.statistic import Plan
    from sqlsurvey.estimation.summary import Summary
    from sqlsurvey.inference.rao_scott import Independence
    from sqlsurvey.inference.wald import WaldTest
    from sqlsurvey.results import Estimates, Model, Table
    from sqlsurvey.weighting.targets import Targets

TableStatistic = Literal[
    "mean", "median", "total", "geometric_mean", "gini", "poverty", "share_ratio"
]
Interval = Literal["wald", "log"]
Standard = tuple[str, Mapping[Any, float]]
Family = Literal[
    "linear", "logistic", "probit", "poisson", "gamma", "multinomial", "ordinal", "cox"
]
AssistingModel = Literal["ratio", "regression", "difference"]
_Survey = TypeVar("_Survey")


def _in_one_snapshot(survey: type[_Survey]) -> type[_Survey]:
    """Make all the passes of each public method see the same rows."""

    def wrapped(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(self: Survey, *arguments: Any, **named: Any) -> Any:
            with self._dataset.engine.snapshot():
                return method(self, *arguments, **named)

        return call

    for name, member in list(vars(survey).items()):
        if isinstance(member, FunctionType) and not name.startswith(("_", "close")):
            setattr(survey, name, wrapped(member))
    return survey


@checks_arguments
@_in_one_snapshot
class Survey:
    """Survey data and its design. Making one reads only the schema.

    `variables`, and any other argument that asks for columns, takes a column's name or a row-level
    SQL expression, a list of them, or a dict that names them: `{"obese": "bmi >= 30"}`. The
    conditions in a list for `where` must all hold.

    Where a method takes `interval="log"`, its limits and any test are on the log scale.

    Args:
        source: A path, glob, folder, URL or list of them; a `Source` or `Query`; a SELECT; the
            name of a table on `connection`; a data frame, Arrow data, or a Delta or Iceberg table.
        design: How the sample was drawn.
        whole_sample: Whether the source's rows are the sample just as they stand. Otherwise a
            query or view that drops sampled units, or repeats sampled rows, is refused.
        connection: A DuckDB or psycopg connection of your own to work on, or a PostgreSQL URL.
        memory_limit: Such as "500MB". Work that needs more goes to disk.
        threads: How many threads to use. The default is one for each core.
        progress: Whether long work draws a bar on standard error. By default it does so
            on a terminal.

    Example:
        design = Design(weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
        Survey("examples/nhanes.csv", design).mean("HI_CHOL", by="race")
    """

    def __init__(
        self,
        source: Any,
        design: Design,
        *,
        whole_sample: bool = False,
        connection: Any = None,
        memory_limit: str | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> None:
        from sqlsurvey.estimation.opening import open_dataset

        if not isinstance(design, Design):
            raise DesignError(
                f"design takes a Design, not {design!r}. For a file, use Design.load(path)."
            )
        self._dataset = open_dataset(
            source,
            design,
            whole_sample,
            connection=connection,
            memory_limit=memory_limit,
            threads=threads,
            progress=progress,
        )

    @property
    def design(self) -> Design:
        """How the sample was drawn. It says nothing of any adjustment to the weights."""
        if steps := self._dataset.steps:
            warn(
                f"This survey is {steps[-1].description}, which its design lacks. To save a file "
                "with the design that goes with it, use write(path, design=...)."
            )
        return self._dataset.design

    def count(self, *, interval: Interval | None = None, **options: Unpack[Options]) -> Estimates:
        """Estimate the size of the population.

        Args:
            interval: "wald", the default, for symmetric limits, or "log" to keep them above 0.
        """
        from sqlsurvey.statistics.total import counts

        return self._estimate(counts(interval, options))

    def total(
        self, variables: Names, *, interval: Interval | None = None, **options: Unpack[Options]
    ) -> Estimates:
        """Estimate each variable's population total.

        Args:
            interval: "wald" for symmetric limits, or "log" to keep them above 0. The default is
                "log" for a condition, and "wald" for a number.
        """
        from sqlsurvey.statistics.total import totals

        return self._estimate(totals(variables, interval, options))

    def mean(
        self,
        variables: Names,
        *,
        interval: ShareInterval | Interval | None = None,
        standardize: Standard | None = None,
        **options: Unpack[Options],
    ) -> Estimates:
        """Estimate each variable's mean. The mean of a condition is the share that meets it.

        Args:
            interval: "wald", "log", or for a variable of 0 and 1, any that `proportion` takes.
                The default is "logit" for a condition, and "wald" for a number.
            standardize: A column and a standard population's count or share at each of its
                levels, like `("age", {"young": 0.6, "old": 0.4})`, for standardised means.
        """
        from sqlsurvey.statistics.mean import means

        return self._estimate(means(variables, interval, standardize, options))

    def proportion(
        self,
        variables: Names,
        *,
        interval: ShareInterval | None = None,
        standardize: Standard | None = None,
        **options: Unpack[Options],
    ) -> Estimates:
        """Estimate the share of each level of each variable. Missing is not a level.

        Args:
            interval: The kind of limits: "logit" (the default), "korn-graubard", "wilson" or
                "wald". Only the last can pass 0 or 1.
            standardize: As for `mean`.
        """
        from sqlsurvey.statistics.proportion import proportions

        return self._estimate(proportions(variables, interval, standardize, options))

    def quantile(
        self,
        variables: Names,
        q: float | Sequence[float] = 0.5,
        *,
        interval: Literal["woodruff", "replicate"] = "woodruff",
        interpolate: bool = False,
        **options: Unpack[Options],
    ) -> Estimates:
        """Estimate the least value that a share `q` of the population does not exceed.

        Args:
            q: A share, such as 0.5 for the median, or a list of them.
            interval: "woodruff", or "replicate" to find the quantile again under each replicate.
            interpolate: Whether to read the quantile off straight lines between neighbouring
                values, which gives heaped values a standard error.
        """
        from sqlsurvey.statistics.quantile import quantiles

        return self._estimate(quantiles(variables, q, interval, interpolate, options))

    def query(
        self, sql: str, *, interval: Interval | None = None, **options: Unpack[InferenceOptions]
    ) -> Estimates:
        """Answer one `SELECT … FROM survey` for the population.

        It may use `sum`, `avg`, `count`, `median`, `quantile_disc`, `variance`, `stddev`, `corr`
        and `geomean` with arithmetic on them, `FILTER`, `WHERE`, `GROUP BY` with `ROLLUP` and the
        like, `HAVING`, `ORDER BY` and `LIMIT`. `WITH`, joins and windows work as in `run_sql`.

        Args:
            sql: The statement, in which this survey is the table `survey`.
            interval: "wald" gives shares symmetric limits too, and "log" keeps all above 0.

        Example:
            nhanes.query("SELECT race, sum(HI_CHOL) / count(HI_CHOL) FROM survey GROUP BY ALL")
        """
        from sqlsurvey.results import Estimates
        from sqlsurvey.surveysql.query.long_result import query

        return Estimates(*query(self._dataset, sql, interval, options))

    def independence(
        self,
        a: Names,
        b: Names,
        *,
        where: Names | None = None,
        df: Literal["design", "domain", "strata"] | float = "design",
    ) -> Independence | WaldTest:
        """Test whether two categorical columns are independent, by Rao and Scott's F.

        The result has `statistic`, `df1`, `df2` and `p`.

        Args:
            a: One categorical column.
            b: The other column.
            where: A condition that picks a subpopulation.
            df: The degrees of freedom, as for estimates.
        """
        from sqlsurvey.estimation.independence import independence

        return independence(self._dataset, a, b, where, df)

    def ratio(
        self,
        numerator: Names,
        denominator: Names,
        *,
        interval: Interval | None = None,
        **options: Unpack[Options],
    ) -> Estimates:
        """Estimate every numerator's total over every denominator's, on rows that have both.

        Args:
            numerator: The variable whose total is divided, or several.
            denominator: The variable whose total is the divisor, or several.
            interval: "wald", the default, for symmetric limits, or "log" to keep them above 0.
        """
        from sqlsurvey.statistics.ratio import ratios

        return self._estimate(ratios(numerator, denominator, interval, options))

    def describe(self, variables: Names, **options: Unpack[Options]) -> Estimates:
        """Estimate each variable's mean and total together."""
        from sqlsurvey.statistics.mean import means_and_totals

        return self._estimate(means_and_totals(variables, options))

    def variance(self, variables: Names, **options: Unpack[Options]) -> Estimates:
        """Estimate each variable's variance in the population."""
        from sqlsurvey.core.statistic import for_each
        from sqlsurvey.statistics.variance import VarianceOfValues

        return self._estimate(for_each(variables, options, VarianceOfValues))

    def std(self, variables: Names, **options: Unpack[Options]) -> Estimates:
        """Estimate each variable's standard deviation in the population."""
        from sqlsurvey.core.statistic import for_each
        from sqlsurvey.statistics.variance import StandardDeviation

        return self._estimate(for_each(variables, options, StandardDeviation))

    def correlation(self, a: Names, b: Names, **options: Unpack[Options]) -> Estimates:
        """Estimate Pearson's correlation of every `a` with every `b`, on rows that have both.

        Limits and tests are on the scale of Fisher's z.
        """
        from sqlsurvey.core.statistic import for_each_pair
        from sqlsurvey.statistics.correlation import Correlation

        return self._estimate(for_each_pair({"a": a, "b": b}, "{}, {}", options, Correlation))

    def geometric_mean(self, variables: Names, **options: Unpack[Options]) -> Estimates:
        """Estimate each variable's geometric mean. Limits and tests are on the log scale."""
        from sqlsurvey.core.statistic import for_each
        from sqlsurvey.statistics.geometric_mean import GeometricMean

        return self._estimate(for_each(variables, options, GeometricMean))

    def gini(self, variables: Names, **options: Unpack[Options]) -> Estimates:
        """Estimate each variable's Gini coefficient, from 0 to 1, as Eurostat defines it."""
        from sqlsurvey.core.statistic import for_each
        from sqlsurvey.statistics.gini import Gini

        return self._estimate(for_each(variables, options, Gini))

    def poverty(
        self,
        variables: Names,
        *,
        line: float | str | None = None,
        share: float = 0.6,
        alpha: float = 0,
        within: Names | None = None,
        **options: Unpack[Options],
    ) -> Estimates:
        """Estimate the share of the population below a poverty line, or its gap or severity.

        Args:
            line: A number or a column. The default is `share` times the median of all valid rows,
                whatever `by` and `where` say. Its own error is then part of the standard error.
            share: The line as a share of the median, where `line` is not given.
            alpha: 0 for the rate, 1 for the gap and 2 for the severity.
            within: Groups, such as countries or years, that each have their own median.
        """
        from sqlsurvey.core.statistic import for_each
        from sqlsurvey.statistics.poverty import poverty

        make = partial(poverty, line=line, share=share, alpha=alpha, within=within)
        return self._estimate(for_each(variables, options, make))

    def share_ratio(
        self,
        variables: Names,
        q: float = 0.2,
        *,
        ties: Literal["split", "below"] = "split",
        **options: Unpack[Options],
    ) -> Estimates:
        """Estimate the total of the top share `q` of the population over that of the bottom `q`.

        Args:
            q: The share of the population at the top, and at the bottom.
            ties: "split" divides the rows at a cutoff, so that exactly the share `q` counts.
                "below" counts them all as below it, which gives Eurostat's estimate.
        """
        from sqlsurvey.core.statistic import for_each
        from sqlsurvey.statistics.share_ratio import ShareRatio

        return self._estimate(for_each(variables, options, partial(ShareRatio, q=q, ties=ties)))

    def regress(
        self,
        formula: str,
        *,
        family: Family = "linear",
        by: Names | None = None,
        where: Names | None = None,
        confidence: float = 0.95,
        df: Literal["design", "residual", "domain", "strata"] | float = "design",
        reliability: Reliability = None,
        ties: Literal["efron", "breslow"] | None = None,
    ) -> Model[Survey]:
        """Fit a regression model. With `by`, each domain has its own.

        Args:
            formula: The response, `~`, and terms joined by `+`, `:` and `*`, as in R. A factor is
                a column, a SQL function call, `I(expression)`, `C(column, ref=level)`,
                `offset(expression)`, or a spline with 3 to 7 knots, `rcs(column, 4)`. A Cox
                model's response is `Surv(time, event)` or `Surv(start, stop, event)`, and
                `strata(column)` gives each level its own baseline.
            family: "linear", "logistic", "probit", "poisson", "gamma", "multinomial", "ordinal" or
                "cox".
            by: Columns to group by, for a model in each domain.
            where: A condition that picks a subpopulation.
            confidence: The level of the limits.
            df: As for other estimates, or "residual" for R's: the design's, less the coefficients
                other than the intercept.
            reliability: A rule that flags unreliable figures, as for other estimates.
            ties: A Cox model's rule for tied events: "efron" (the default) or "breslow".

        Example:
            nhanes.regress("HI_CHOL ~ agecat + C(race, ref=2)", family="logistic").exp()
        """
        from sqlsurvey.estimation.regression import regress
        from sqlsurvey.results import Model

        options = {"by": by, "where": where, "confidence": confidence, "df": df}
        found = regress(self._dataset, formula, family, ties, reliability=reliability, **options)
        return Model(*found, survey_of=self._of)

    def survival(
        self,
        time: Names,
        event: Names,
        *,
        times: float | Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> Estimates:
        """Estimate Kaplan and Meier's survival curve, with limits on the log-log scale.

        The result has the key `time`, and counts the rows `at_risk` and the `events` so far.

        Args:
            time: How long each row was followed.
            event: A condition, or 0 and 1: whether the row's time ended in the event.
            times: The times to estimate at. The default is up to 100 of the event times.
        """
        from sqlsurvey.estimation.curves import survival_curves
        from sqlsurvey.results import Estimates
        from sqlsurvey.statistics.survival import survival

        return Estimates(*survival_curves(self._dataset, survival(time, event, times, options)))

    def table(
        self,
        variables: Variables,
        groups: Names | Sequence[Names] | None = None,
        *,
        total: bool = True,
        statistic: TableStatistic | Mapping[str, TableStatistic] = "mean",
        tests: bool = False,
        letters: float | None = None,
        standardize: Standard | None = None,
        percent: Literal["column", "row"] = "column",
        smd: bool = False,
        **options: Unpack[TableOptions],
    ) -> Table:
        """Make a prevalence table, a paper's Table 1 or a banner book.

        A condition gives the share that meets it, a categorical column or `C(column)` the share of
        each level, and a number its mean or median. Each variable uses its own valid rows. A list
        inside the list of `groups` crosses its columns. `interval` sets the limits of shares, as in
        `proportion`.

        Args:
            variables: Conditions, categorical columns, numbers or `Question`s. A list may hold
                dicts that name some, and patterns of columns' names.
            groups: Breakdowns, which stand side by side.
            total: Whether the first breakdown is everyone.
            statistic: For numbers, "mean", "median", "total", "geometric_mean", "gini", "poverty"
                or "share_ratio", or one for each variable, like `{"income": "median"}`. The last
                three take their methods' default arguments.
            tests: Whether to test that each breakdown's groups are alike. See `Table.tests`.
            letters: A level such as 0.05, to mark each cell with the groups that it exceeds.
            standardize: As for `mean`. A breakdown by the standard's own column stays crude.
            percent: "row" gives each group's share of a level, among the rows that have a group.
            smd: Whether to give each variable's absolute standardised difference between groups.

        Example:
            nhanes.table({"High cholesterol": "HI_CHOL = 1"}, groups=["agecat", "race"])
        """
        from sqlsurvey.estimation.tables.making import make_table
        from sqlsurvey.results import Table

        asked = variables, groups, total, statistic, tests, letters, standardize, percent, smd
        return Table(*make_table(self._dataset, *asked, options))

    def icc(self, variable: Names) -> float:
        """Estimate the intracluster correlation, for planning.

        Args:
            variable: The column whose correlation within first-stage clusters is wanted.
        """
        from sqlsurvey.estimation.clustering import intracluster_correlation

        return intracluster_correlation(self._dataset, variable)

    def assisted_total(
        self,
        y: Names,
        x: Names,
        x_total: float,
        *,
        model: AssistingModel,
        population: float | None = None,
        **options: Unpack[InferenceOptions],
    ) -> Estimates:
        """Estimate the total of `y` with the help of `x_total`, the known total of `x`.

        Args:
            y: The variable of interest.
            x: The auxiliary variable.
            x_total: The auxiliary variable's total in the population.
            model: "ratio", "regression" or "difference".
            population: The population's size, which "regression" needs.
        """
        from sqlsurvey.statistics.assisted import assisted

        return self._estimate(assisted("total", y, x, x_total, model, population, options))

    def assisted_mean(
        self,
        y: Names,
        x: Names,
        x_total: float,
        *,
        model: AssistingModel,
        population: float | None = None,
        **options: Unpack[InferenceOptions],
    ) -> Estimates:
        """Estimate the mean of `y` with the help of `x_total`, the known total of `x`.

        Args:
            y: The variable of interest.
            x: The auxiliary variable.
            x_total: The auxiliary variable's total in the population.
            model: "ratio", "regression" or "difference".
            population: The population's size, which must be given.
        """
        from sqlsurvey.statistics.assisted import assisted

        return self._estimate(assisted("mean", y, x, x_total, model, population, options))

    def with_columns(self, definitions: Mapping[str, str]) -> Survey:
        """A new survey with derived columns, which work wherever the source's own do.

        Args:
            definitions: A row-level expression for each new name, like `{"obese": "bmi >= 30"}`.
                An expression may use the names before it.
        """
        from sqlsurvey.data.rows.derived import define

        dataset = self._dataset
        with dataset.engine.session() as session:
            defined = define(session, dataset.relation, dataset.definitions, definitions)
        return self._of(replace(dataset, definitions=defined))

    def subset(self, conditions: Names) -> Survey:
        """A new survey whose every estimate is for a subpopulation. All rows stay in the design.

        `check` then shows how many rows each condition leaves.

        Args:
            conditions: A condition, a list of them, or a dict that names them.
        """
        from sqlsurvey.data.rows.columns import columns
        from sqlsurvey.data.rows.names import ColumnNames

        dataset, given = self._dataset, columns("conditions", conditions)
        with dataset.engine.session() as session:
            for column in given:
                ColumnNames(session, dataset.relation.name, dataset.columns).resolve(column)
        return self._of(replace(dataset, subpopulation=(*dataset.subpopulation, *given)))

    def ntile(self, column: Names, groups: int, *, name: str) -> Survey:
        """A new survey with a column that numbers weighted quantile groups from 1.

        A value at a cutoff is in the lower group. The numbers have labels that give their ranges.

        Args:
            column: The number whose quantiles in the survey's subpopulation are the cutoffs.
            groups: How many groups to make, such as 4 for quartiles.
            name: The new column's name.
        """
        from sqlsurvey.estimation.cutoffs import ntile

        return self._of(ntile(self._dataset, column, groups, name))

    def make_replicates(
        self,
        method: Literal["jkn", "jk1", "jk2", "brr", "fay", "bootstrap"],
        *,
        count: int | None = None,
        rho: float | None = None,
        seed: int | None = None,
    ) -> Survey:
        """A new survey whose variances come from replicates, made from its strata and units.

        Call this before any adjustment of the weights, so that every replicate is adjusted too.

        Args:
            method: A jackknife with strata ("jkn"), without ("jk1") or for pairs ("jk2"); "brr" or
                "fay", for pairs; or "bootstrap", which alone corrects for every stage's rate.
            count: How many replicates the bootstrap has. The default is 500.
            rho: Fay's coefficient, which "fay" needs.
            seed: The bootstrap needs a seed, which gives the same replicates in every release.
        """
        from sqlsurvey.variance.resampling.making import make_replicates

        return self._weighted(make_replicates, method, count, rho, seed)

    def nonresponse(self, responded: Names, *, by: Names | None = None) -> Survey:
        """A new survey in which each class's respondents take on the weight of its other rows.

        Args:
            responded: A condition that is true or false on every sampled row.
            by: The columns that define the classes. By default the whole sample is one class.
        """
        from sqlsurvey.weighting.nonresponse import adjust_for_nonresponse

        return self._weighted(adjust_for_nonresponse, responded, by)

    def trim(
        self,
        *,
        lower: float | None = None,
        upper: float | None = None,
        relative: bool = False,
        by: Names | None = None,
    ) -> Survey:
        """A new survey whose positive weights lie within bounds, and keep each class's total.

        Args:
            lower: The least that a weight may be.
            upper: The most that a weight may be.
            relative: Whether the bounds are multiples of the class's mean positive weight.
            by: The columns that define the classes. By default the whole sample is one class.
        """
        from sqlsurvey.weighting.trimming import trim

        return self._weighted(trim, lower, upper, relative, by)

    def poststratify(
        self, by: Names, totals: Any, *, shares: bool = False, population: float | None = None
    ) -> Survey:
        """A new survey whose weights add up to the known count in each cell of `by`.

        Args:
            by: The columns whose combinations are the cells.
            totals: A source that has the `by` columns and a column "population". Or in Python a
                dict of counts, with tuple keys for several columns.
            shares: Whether the counts are only shares or percents, as for `rake`.
            population: The population's size, to which shares are scaled.
        """
        from sqlsurvey.weighting.targets import poststrata

        return self._calibrated(poststrata(self._dataset, by, totals, shares, population))

    def rake(
        self,
        margins: Any,
        *,
        shares: bool = False,
        population: float | None = None,
        same_within: Names | None = None,
        missing: Literal["error", "keep"] = "error",
        weight_bounds: tuple[float, float] | None = None,
    ) -> Survey:
        """A new survey whose weights meet several margins at once.

        `margins` may also be a dict, of counts for each categorical column and a total for each
        numeric one: `{"sex": {"f": 510, "m": 490}, "region": {1: 700, 2: 300}}`.

        Args:
            margins: A source with the columns "variable", "level" and "population".
            shares: Whether the counts are only shares or percents. Each margin is then scaled to
                `population`, or else to the weights' sum, which stays an estimate.
            population: The population's size.
            same_within: The id of a household, all of whose rows then get one factor.
            missing: With `shares`, "keep" makes a margin's shares hold among the rows that have
                its variable. By default a missing value with no total of its own is an error.
            weight_bounds: The least and the greatest that an adjusted weight may be.
        """
        from sqlsurvey.weighting import targets

        found = targets.margins(self._dataset, margins, shares, population)
        return self._calibrated(found.with_options(same_within, missing, weight_bounds))

    def calibrate(
        self,
        totals: Any,
        *,
        population: float | None = None,
        method: Literal["linear", "raking", "logit"] = "linear",
        bounds: tuple[float, float] | None = None,
        shares: bool = False,
        same_within: Names | None = None,
        missing: Literal["error", "keep"] = "error",
        weight_bounds: tuple[float, float] | None = None,
    ) -> Survey:
        """A new survey whose weights meet known totals, and change as little as they can.

        Args:
            totals: Known counts and totals, in the form of `rake`'s `margins`.
            population: The population's size, if no categorical column gives it.
            method: "linear", "raking" or "logit", which needs `bounds`.
            bounds: The least and the greatest factor that a weight may be multiplied by.
            shares: Whether the counts are only shares or percents, as for `rake`.
            same_within: As for `rake`.
            missing: As for `rake`.
            weight_bounds: As for `rake`.
        """
        from sqlsurvey.weighting.targets import calibration

        found = calibration(self._dataset, totals, shares, population, method, bounds)
        return self._calibrated(found.with_options(same_within, missing, weight_bounds))

    def imputed(
        self,
        columns: Mapping[str, str | Sequence[str]] | None = None,
        *,
        stacked: str | None = None,
        variance: Literal["all", "first"] = "all",
    ) -> Survey:
        """A new survey whose every result is pooled over imputations or plausible values.

        Args:
            columns: For each new name, a list of columns or a pattern that matches them, like
                `{"math": "PV.+MATH"}`. The first columns of all the names make one imputation.
            stacked: Or else a column, each value of which is one whole copy of the sample.
            variance: "all" averages the imputations' sampling variances, and "first" takes that
                of the first alone.
        """
        from sqlsurvey.estimation.imputing import imputed

        return self._of(imputed(self._dataset, columns, stacked, variance))

    def write(
        self,
        path: PathLike,
        *,
        drop: Names = (),
        design: PathLike | None = None,
        nonrespondents: bool = False,
    ) -> None:
        """Save the rows as .parquet, .csv, .sav or .dta, whole or not at all, with their weights.

        The weight in use is added as `final_weight`, and any replicates as `final_weight_1` and so
        on. SPSS and Stata files keep the source's labels and user-missing codes.

        Args:
            path: The .parquet, .csv, .sav or .dta file to write the rows and weights to.
            drop: Columns to leave out.
            design: Where to save the design file with which to analyse the written rows.
            nonrespondents: Whether to keep the rows that did not respond at a step of
                `nonresponse`. Their weights are all 0.
        """
        from sqlsurvey.estimation.saving import save_weights

        save_weights(self._dataset, path, drop, design, nonrespondents)

    def check(self) -> Summary:
        """Check the design against the data, and summarise the strata, units and weights.

        Print the result, or read its fields, such as `rows`, `strata`, `clusters`, `df`,
        `singletons` (strata with one unit), `weighted_n` (the sum of the weights), `effective_n`
        and `margin_of_error`.
        """
        from sqlsurvey.estimation.summary import summarize

        return summarize(self._dataset)

    def close(self) -> None:
        """Free the survey's memory and scratch files now. A `with` block does so too.

        Surveys adjusted from one another share their memory and files, and close together.
        """
        self._dataset.engine.close()

    def _estimate(self, plan: Plan) -> Estimates:
        from sqlsurvey.estimation.result import answer
        from sqlsurvey.estimation.weighted_twice import WeightedTwice
        from sqlsurvey.results import Estimates

        WeightedTwice(self._dataset).check_plan(plan)
        return Estimates(*answer(self._dataset, plan))

    def _calibrated(self, targets: Targets) -> Survey:
        from sqlsurvey.weighting.calibrating import calibrate

        return self._weighted(calibrate, targets)

    def _weighted(self, step: Callable[..., Dataset], *arguments: object) -> Survey:
        from sqlsurvey.estimation.imputing import in_each_copy

        return self._of(in_each_copy(self._dataset, lambda copy: step(copy, *arguments)))

    @classmethod
    def _of(cls, dataset: Dataset) -> Survey:
        survey = object.__new__(cls)
        survey._dataset = dataset
        return survey

    @property
    def _inputs(self) -> tuple[Path, ...]:
        return self._dataset.paths

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        from sqlsurvey.estimation.summary import describe

        return f"<Survey of {self._dataset.relation.name}: {'; '.join(describe(self._dataset))}>"
