"""The result of `Survey.table`."""

import pyarrow as pa

from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.estimates import Estimates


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

        It has the `by` columns, `breakdown`, `variable`, `statistic`, `df1`, `df2` and `p`.
        """
        assert self._report.wide
        return self._report.wide.tests
