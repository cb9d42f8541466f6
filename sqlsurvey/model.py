"""The result of a regression."""

from collections.abc import Sequence
from typing import Any, Literal

from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.estimates import Estimates
from sqlsurvey.estimation import regression
from sqlsurvey.inference.wald import WaldTest


@checks_arguments
class Model(Estimates):
    """A fitted model: `Estimates` with a row for each coefficient, named in the column `term`.

    Example:
        model = nhanes.regress("HI_CHOL ~ agecat + C(race)", family="logistic")
        model.exp()
    """

    @property
    def r_squared(self) -> float | None:
        """1 − the deviance over that with only an intercept and any offset. None with `by`.

        That is R² for a linear model, and McFadden's for a logistic one.
        """
        assert self._report.model
        return self._report.model.r_squared

    def test(self, terms: str | Sequence[str] | None = None) -> WaldTest:
        """Test that some terms' coefficients are all 0, by the adjusted Wald F.

        The result has `statistic`, `df1`, `df2` and `p`.

        Args:
            terms: One or several, as in the formula but without `C()`. Each means that term alone,
                not its interactions. The default is all but the intercept and thresholds.
        """
        return regression.test_terms(self._require_origin("test"), terms)

    def margins(
        self,
        column: str,
        at: Any = None,
        *,
        unconditional: bool = True,
        interval: Literal["logit", "korn-graubard", "wilson", "wald", "log"] | None = None,
    ) -> Estimates:
        """Estimate the mean prediction over the model's rows, with one column set to each value.

        Every factor that uses the column follows it, squares and interactions too.

        Args:
            column: A column that the formula uses as a predictor.
            at: The values. The default is every level of a categorical predictor.
            unconditional: False treats the other predictors as fixed, as Stata does by default.
            interval: The kind of limits. The default is "logit" for a probability, and otherwise
                "wald".
        """
        origin = self._require_origin("margins")
        return Estimates(
            *regression.margins(self._result, origin, column, at, unconditional, interval)
        )
