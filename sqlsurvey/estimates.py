"""The result of a call."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sqlsurvey import report
from sqlsurvey.basics.extras import require
from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.estimation import table
from sqlsurvey.estimation.run import Plan, estimate
from sqlsurvey.reduction.dataset import Dataset
from sqlsurvey.summary import heading
from sqlsurvey.tables import contrasts
from sqlsurvey.tables.coefficients import read_coefficients

if TYPE_CHECKING:
    import pandas
    import polars
    from matplotlib.axes import Axes


class Estimates:
    """One long table of estimates, which a `Survey`'s methods return.

    Its columns are the `by` columns, `variable`, `statistic`, `estimate`, `se`, `cv`, `ci_low`,
    `ci_high`, `moe`, `df`, `deff`, `deft`, `n`, `weighted_n` and `note`, with `t` and `p` where
    there is a test. What is undefined is null, and `note` says why.
    """

    def __init__(self, dataset: Dataset, plan: Plan) -> None:
        self._dataset = dataset
        self._plan = plan
        self._outcome = outcome = estimate(dataset, plan)
        self._table = table.assemble(outcome, plan.settings)
        self._report = report.Report(
            self._table,
            tuple(self._table.column_names[: outcome.keys.num_columns]),
            heading(dataset, plan),
            plan.settings.confidence,
            plan.statistics[0].interval,
            subtotals=bool(plan.scope.sets and outcome.keys.num_columns),
            named=plan.named,
        )

    @property
    def sql(self) -> str:
        """The SQL that ran."""
        return self._outcome.sql

    def to_arrow(self) -> pa.Table:
        """The table, with every column and digit."""
        return self._table

    def to_pandas(self) -> "pandas.DataFrame":
        """The table as a pandas frame, in which null numbers are NaN."""
        require("pandas", "to_pandas")
        return self._table.to_pandas()

    def to_polars(self) -> "polars.DataFrame":
        """The table as a Polars frame."""
        frame: polars.DataFrame = require("polars", "to_polars").from_arrow(self._table)
        return frame

    def write(self, path: PathLike) -> None:
        """Save the table as .csv, .parquet, .json or .md, whole or not at all."""
        report.write(self._report, path, self._dataset.paths)

    def plot(self) -> "Axes":
        """Draw the estimates and their limits on a new Matplotlib figure, and give its axes.

        Each variable and statistic has a panel with its own scale. The axes are the first
        panel's, and their `figure` has the rest: `result.plot().figure.savefig("plot.png")`.
        It needs the extra `plot`.
        """
        return report.to_axes(self._report)

    def components(self) -> pa.Table:
        """Each row's variance by stage: the row's keys, `stage` (from 1) and `variance`."""
        return table.components(self._outcome.figures, self._labels, self._outcome.order)

    def covariance(self) -> NDArray[np.float64]:
        """The covariances of the rows' estimates, as a matrix in the rows' order.

        It reads the data again. A row whose `se` is null has NaN. Quantiles have none, and
        the most rows are 5,000.
        """
        return contrasts.covariance(self._dataset, self._plan, self._outcome)

    def contrast(self, coefficients: Any) -> "Estimates":
        """Estimate weighted sums of the rows, such as differences, and test each against 0.

        It reads the data again.

        Args:
            coefficients: Named contrasts, like `{"gap": {"Yes": 1, "No": -1}}`, or a vector or
                matrix over the rows. A key is a row's `by` values, and then its variable,
                statistic and level where the result has several, as a tuple if more than one.
        """
        given = read_coefficients(coefficients, self._labels, self._outcome.keys.num_columns)
        return Estimates(self._dataset, contrasts.contrasts(self._plan, self._outcome, *given))

    @property
    def _labels(self) -> pa.Table:
        return self._table.select(range(self._table.column_names.index("estimate")))

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self._table.__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return int(self._table.num_rows)

    def __repr__(self) -> str:
        return report.to_text(self._report)

    def _repr_html_(self) -> str:
        return report.to_html(self._report)
