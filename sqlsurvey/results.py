"""The results of calls: `Estimates`, and its kinds `Model` and `Table`.

Methods import what they delegate to, since `sqlsurvey --help` reads their signatures.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar, cast

from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.basics.extras import require
from sqlsurvey.basics.keywords import Names
from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.errors import QueryError, argument, require_choice

if TYPE_CHECKING:
    import numpy as np
    import pandas
    import polars
    import pyarrow as pa
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

    from sqlsurvey.estimation.comparing import Basis
    from sqlsurvey.estimation.origin import Origin
    from sqlsurvey.estimation.result import Result
    from sqlsurvey.inference.wald import WaldTest

SurveyT = TypeVar("SurveyT")
"""Stands for `Survey`, which lies above this module."""


@checks_arguments
class Estimates:
    """One long table of estimates, which a `Survey`'s methods return.

    Its columns are the `by` columns, `variable`, `statistic`, `estimate`, `se`, `cv`, `ci_low`,
    `ci_high`, `moe`, `df`, `deff`, `deft`, `n`, `weighted_n` and `note`, with `t` and `p` where
    there is a test. An undefined figure is null, and `note` says why.

    A pickle of the table leaves out its survey. The copy then has no `covariance` or `contrast`.
    """

    def __init__(
        self, result: Result, basis: Basis | None = None, logs: Estimates | None = None
    ) -> None:
        self._result = result
        self._basis = basis
        self._logs = logs
        """For a result of `exp`, the estimates on the log scale, from which contrasts are made."""
        self._report = result.report
        self._table = result.report.table

    @property
    def sql(self) -> str:
        """The SQL that ran: first the statements that estimate, and then any that read files."""
        return self._result.sql

    def to_arrow(self) -> pa.Table:
        """The table, with every column and digit."""
        return self._table

    def to_pandas(self) -> pandas.DataFrame:
        """The table as a pandas frame, in which null numbers are NaN."""
        require("pandas", "to_pandas")
        return self._table.to_pandas()

    def to_polars(self) -> polars.DataFrame:
        """The table as a Polars frame."""
        frame: polars.DataFrame = require("polars", "to_polars").from_arrow(self._table)
        return frame

    def write(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        transpose: bool = False,
        show: str | Sequence[str] | None = None,
        terms: str | Sequence[str] | None = None,
        decimals: int | None = None,
        notes: str | Sequence[str] | None = None,
    ) -> None:
        """Save the table, whole or not at all, in the format that the path's suffix names.

        .csv, .parquet and .json keep every figure. .xlsx and .docx (which need the extra
        `office`), .html, .tex and .md are finished tables, without suppressed figures.

        Args:
            path: The file to write.
            title: The finished table's title.
            transpose: Whether to swap the finished table's rows and columns.
            show: The figures to show, in order, like `["estimate", "ci"]`. Each is a column of the
                result, such as "se" or "n", or "ci", or a `Table`'s "spread" (standard deviations
                or quartiles). In a `Table`, "n_level" just before "estimate" gives "n (%)".
            terms: A model's terms to show, in order, as in the formula but without `C()`. The
                default is all, with "Intercept".
            decimals: The decimal places of estimates, and of their errors, limits and spreads.
            notes: Footnotes to replace the general ones. Those that explain a cell's mark stay.
        """
        from sqlsurvey import report

        style = report.Style(title, transpose, show, terms, decimals, notes)
        report.write(self._report, path, self._result.inputs, style=style)

    def plot(
        self, kind: Literal["point", "bar", "line"] = "point", *, percent: bool = False
    ) -> Axes:
        """Draw the estimates and their limits on a new Matplotlib figure, and give its axes.

        Each variable and statistic has a panel with its own scale. The axes are the first
        panel's, and their `figure` has the rest: `result.plot().figure.savefig("plot.png")`.
        Models and subgroups give forest plots, and curves have bands. It needs the extra `plot`.

        Args:
            kind: "point", "bar" or "line". The last draws along the first `by` column, with a line
                for each group of the rest.
            percent: Whether to label shares as percents. A `Table`'s always are.
        """
        from sqlsurvey import report

        return report.to_axes(self._report, kind, percent)

    def components(self) -> pa.Table:
        """Each row's variance by stage: the row's keys, `stage` (from 1) and `variance`.

        With imputations, a row whose `stage` is null has the variance between them.
        """
        from sqlsurvey.inference.table import components_table

        return components_table(
            self._result.labels, self._result.components, self._result.is_pooled
        )

    def covariance(self) -> NDArray[np.float64]:
        """The covariances of the rows' estimates, as a matrix in the rows' order.

        It reads the data again. A row whose `se` is null has NaN. The limit is 5,000 rows.
        """
        from sqlsurvey.estimation import comparing

        return comparing.covariance_matrix(self._result, self._require_basis("covariance"))

    def contrast(
        self, coefficients: Any, *, interval: Literal["wald", "log"] = "wald"
    ) -> Estimates:
        """Estimate weighted sums of the rows, such as differences, and test each against 0.

        It reads the data again.

        Args:
            coefficients: Named contrasts, like `{"gap": {"Yes": 1, "No": -1}}`, or a vector or
                matrix over the rows. A key is a row's `by` values, and then its variable,
                statistic, level and `q` where the result has several, as a tuple if more than one.
            interval: "wald", or "log" for limits on the log scale and tests against 1.
        """
        from sqlsurvey.estimation import comparing
        from sqlsurvey.inference.intervals import read_interval

        read_interval(interval)
        if self._logs is not None:
            interval = "wald"  # exp turns these into log limits.
        return self._contrasted(comparing.contrast, coefficients, interval)

    def compare(
        self,
        along: str,
        to: Any = None,
        *,
        successive: bool = False,
        ratio: bool = False,
        adjust: Literal["bonferroni", "holm", "fdr"] | None = None,
    ) -> Estimates:
        """Estimate and test the differences between groups, within each combination of the rest.

        By default every later group is compared with every earlier one. It reads the data again.

        Args:
            along: A column of `by`, or the column of a margin. In the result, `label` replaces
                that column.
            to: One group to compare each of the others with.
            successive: Whether to compare each group only with the one before it.
            ratio: Whether to divide, with limits and tests on the log scale.
            adjust: "bonferroni", "holm" or Benjamini and Hochberg's "fdr", to adjust `p` for the
                number of comparisons in each combination.
        """
        from sqlsurvey.estimation import comparing

        of_logs = self._logs is not None
        return self._contrasted(comparing.compare, along, to, successive, ratio, adjust, of_logs)

    def trend(
        self, along: str, scores: Sequence[float] | Mapping[Any, float] | None = None
    ) -> Estimates:
        """Estimate and test the slope of the estimates on their groups' scores, by least squares.

        There is one for each combination of the other keys. It reads the data again.

        Args:
            along: A column of `by`, or the column of a margin.
            scores: A number for each group, as a list in their order or as a dict. The default is
                the groups' own values if those are numbers, and otherwise 1, 2, 3 and so on. Text
                with no declared order has no default.
        """
        from sqlsurvey.estimation import comparing

        return self._contrasted(comparing.trend, along, scores)

    def exp(self) -> Estimates:
        """exp of a model's coefficients or of their contrasts, such as odds ratios.

        Afterwards `contrast`, `compare` and `trend` work on the log scale, and give ratios too.

        Example:
            model = nhanes.regress("HI_CHOL ~ RIAGENDR", family="logistic")
            model.contrast({"men": {"RIAGENDR": -1}}).exp()
        """
        from sqlsurvey.estimation.regression import exponentiated

        return Estimates(exponentiated(self._result), self._basis and self._basis.exp(), logs=self)

    def test(self) -> WaldTest:
        """Test that all the rows are 0, or for ratios 1, by the adjusted Wald F.

        The result has `statistic`, `df1`, `df2` and `p`. It reads the data again.

        Example:
            nhanes.mean("HI_CHOL", by="race").compare("race").test()
        """
        from sqlsurvey.estimation import comparing

        rows = self if self._logs is None else self._logs
        return comparing.test(rows._result, rows._require_basis("test"))

    def _contrasted(self, method: Callable[..., tuple[Result, Basis]], *given: Any) -> Estimates:
        if self._logs is not None:
            return self._logs._contrasted(method, *given).exp()
        return Estimates(*method(self._result, self._require_basis(method.__name__), *given))

    def _require_basis(self, method: str) -> Basis:
        if self._result.may_covary:
            raise QueryError(
                f"{method} needs the covariances of the stacked results. If they are from "
                "independent samples, give every stack "
                + argument("independent", True)
                + ". Otherwise estimate them in one call."
            )
        if self._basis is None:
            raise QueryError(
                f"{method} reads the survey again, but these estimates were pickled without it. "
                "Make them again, or call it before pickling."
            )
        return self._basis

    def __reduce__(self) -> tuple[type[Self], tuple[Result]]:
        return type(self), (self._result,)

    def __copy__(self) -> Self:
        return self  # It never changes, and a copy made by pickling would lose the survey.

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self._table.__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return int(self._table.num_rows)

    def __repr__(self) -> str:
        from sqlsurvey import report

        return report.to_text(self._report)

    def _repr_html_(self) -> str:
        from sqlsurvey import report

        return report.to_html(self._report)


@checks_arguments
class Model(Estimates, Generic[SurveyT]):
    """A fitted model: `Estimates` with a row for each coefficient, named in the column `term`.

    Example:
        model = nhanes.regress("HI_CHOL ~ agecat + C(race)", family="logistic")
        model.exp()
    """

    def __init__(self, result: Result, origin: Origin | None = None, survey_of: Any = None) -> None:
        super().__init__(result, origin)
        self._survey_of: Callable[[Any], SurveyT] = survey_of
        """Makes a `Survey` of a dataset."""

    @property
    def events(self) -> int | None:
        """A Cox model's unweighted events, in all its domains. None for any other model."""
        if "events" not in self._table.column_names:
            return None
        assert self._report.model
        return int(sum(self._table["events"].to_pylist()[:: len(self._report.model.names)]))

    @property
    def r_squared(self) -> float | None:
        """1 − the deviance over the null model's. None with `by`, and for Cox's model.

        The null model has only an intercept and any offset. The figure is R² for a linear model,
        and McFadden's R² for a logistic one.
        """
        assert self._report.model
        return self._report.model.r_squared

    def test(
        self, terms: str | Sequence[str] | None = None, *, nonlinear: bool = False
    ) -> WaldTest:
        """Test that some terms' coefficients are all 0, by the adjusted Wald F.

        The result has `statistic`, `df1`, `df2` and `p`.

        Args:
            terms: One or several, as in the formula but without `C()`. Each means that term alone,
                not its interactions. The default is all but the intercept and thresholds.
            nonlinear: Whether to test only a spline's departure from a straight line.
        """
        from sqlsurvey.estimation import regression

        return regression.test_terms(self._require_origin("test"), terms, nonlinear)

    def margins(
        self,
        column: str | None = None,
        at: Sequence[Any] | Any = None,
        *,
        by: Names | None = None,
        unconditional: bool = True,
        interval: Literal["logit", "korn-graubard", "wilson", "wald", "log"] | None = None,
    ) -> Estimates:
        """Estimate the mean prediction over the model's rows, with one column set to each value.

        Every factor that uses the column follows it, squares and interactions too.

        Args:
            column: A column that the formula uses as a predictor. With none, no column is set.
            at: The values to set. The default is every level of a categorical predictor.
            by: Columns to group the model's rows by, for the margins of each group.
            unconditional: Whether to allow for the sampling of the other predictors, as is the
                default. Stata's default treats them as fixed.
            interval: The kind of limits. The default is "logit" for a probability, and otherwise
                "wald".
        """
        from sqlsurvey.estimation import regression

        origin = self._require_origin("margins")
        return Estimates(
            *regression.margins(self._result, origin, column, at, unconditional, interval, by)
        )

    def curve(
        self, column: str, at: Sequence[float] | float | None = None, *, ref: float | None = None
    ) -> Estimates:
        """Estimate the linear predictor at each value of a column, less that at a reference.

        It shows a spline or a polynomial. `exp` gives ratios, and `plot` a line with a band.

        Args:
            column: A numeric predictor that is in no interaction.
            at: The values. The default is 50 from its 1st to its 99th percentile.
            ref: The reference. The default is its weighted median.
        """
        from sqlsurvey.estimation.curves import curve

        return Estimates(*curve(self._result, self._require_origin("curve"), column, at, ref))

    def subgroups(self, term: str, groups: Names | Sequence[Names]) -> Estimates:
        """Fit the model in each level of some breakdowns, and keep one term's coefficients.

        `p_interaction` tests that they are the same in all of a breakdown's levels. `plot` gives a
        forest plot.

        Args:
            term: A term, as `test` takes it.
            groups: The breakdowns, as `table` takes them.
        """
        from sqlsurvey.estimation.subgroups import subgroups

        return Estimates(*subgroups(self._result, self._require_origin("subgroups"), term, groups))

    def predict(self, name: str) -> SurveyT:
        """The model's `Survey`, with a column of predicted means.

        The column can be written, and can make groups and classes. To estimate from predictions,
        use `margins`, which allows for the model's own error.

        Args:
            name: The new column's name.
        """
        from sqlsurvey.estimation.predictions import predict

        dataset = predict(self._require_origin("predict"), name)
        return self._survey_of(dataset)

    def _require_origin(self, method: str) -> Origin:
        """A model is fitted on one sample. Stacked models are plain `Estimates`."""
        return cast("Origin", self._require_basis(method))


@checks_arguments
class Table(Estimates):
    """`Estimates` that print and write wide, with variables down and groups across.

    In the long form the keys are the `by` columns, `breakdown` and `group`. A mean has `std` beside
    it, and a median `q1` and `q3`.

    Example:
        table = nhanes.table({"High cholesterol": "HI_CHOL = 1"}, groups=["agecat", "race"])
        table.write("cholesterol.docx", title="High cholesterol", transpose=True)
    """

    @property
    def tests(self) -> pa.Table | None:
        """With `tests=True`, a test that each breakdown's groups are alike on each variable.

        It has the `by` columns, `breakdown`, `variable`, `statistic`, `df1`, `df2` and `p`. Choices
        add `level`, and `smd=True` adds `smd`, with or without the tests.
        """
        assert self._report.wide
        return self._report.wide.tests


@checks_arguments
def stack(results: Mapping[Any, Estimates], key: str, *, independent: bool = False) -> Estimates:
    """Join several results into one, with a new first key. Models print and write side by side.

    The results must be of one kind, with the same `by` columns and confidence, and all ratios or
    none. `Table`s give a `Table`.

    Args:
        results: Each result under its name, like `{2022: before, 2023: after}`.
        key: The name of the column that holds those names.
        independent: Whether the results are from independent samples, of any designs. Only then do
            `compare`, `trend`, `contrast`, `test` and `covariance` work, with Welch and
            Satterthwaite's degrees of freedom.

    Example:
        from sqlsurvey import stack

        crude = nhanes.regress("HI_CHOL ~ C(race)", family="logistic")
        adjusted = nhanes.regress("HI_CHOL ~ C(race) + agecat", family="logistic")
        stack({"Crude": crude.exp(), "Adjusted": adjusted.exp()}, "model")
    """
    from sqlsurvey.basics.matching import spelling
    from sqlsurvey.estimation.independent_samples import IndependentSamples
    from sqlsurvey.estimation.stacked import stacked

    require_choice("independent", independent, (True, False))
    given = list(results.values()) if isinstance(results, Mapping) else []
    if not given or not all(isinstance(one, Estimates) for one in given):
        raise QueryError(
            argument("results") + " takes a dict of results by name, like {2022: a, 2023: b}."
        )
    result = stacked({name: one._result for name, one in results.items()}, key, independent)
    bases = {spelling(name): one._basis for name, one in results.items() if one._basis}
    samples = IndependentSamples.of(bases) if independent and bases else None
    logs = {name: one._logs for name, one in results.items() if one._logs is not None}
    return (Table if result.report.wide else Estimates)(
        result,
        samples if len(bases) == len(given) else None,
        stack(logs, key, independent=independent) if len(logs) == len(given) else None,
    )
