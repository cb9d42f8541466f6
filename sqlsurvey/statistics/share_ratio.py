"""The ratio of the income of the top to that of the bottom, such as the quintile share ratio."""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.basics.notes import Note
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.safeguards import SOLVING_ROUNDING
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Expression, Operand, Term
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import QueryError, argument, require_choice


@dataclass(frozen=True, eq=False)
class ShareRatio(Statistic):
    """(Y − L(1 − q)) / L(q), where L(p) is the total of y in the lowest share p of the population.

    With c the quantile at p, min(y − c, 0) + p·c is both the summand of L(p) and its score.
    """

    y: Column
    q: float = 0.2
    ties: str = "split"
    """Or "below", which counts rows at a cutoff as below it in the estimate. The scores stay."""
    name = "share_ratio"
    interval = "log"

    def __post_init__(self) -> None:
        if not (is_number(self.q) and 0 < self.q <= 0.5):
            raise QueryError(
                argument("q")
                + f" takes a share above 0 and up to 0.5, such as 0.2, not {self.q!r}."
            )
        require_choice("ties", self.ties, ("split", "below"))

    async def fit(self, sample: DomainSample) -> Fit:
        q = float(self.q)
        cutoffs = sample.quantiles(self.y, self.valid, (q, 1 - q))
        low, high = (sample.parameter("cutoff", values) for values in cutoffs)
        split = (
            self._term("bottom", "least({y} - {c}, 0e0) + {q} * {c}", low),
            self._term("top", "greatest({y} - {c}, 0e0) + {q} * {c}", high),
        )
        whole_rows = (
            self._term("bottom", "CASE WHEN {y} <= {c} THEN {y} ELSE 0e0 END", low),
            self._term("top", "CASE WHEN {y} > {c} THEN {y} ELSE 0e0 END", high),
        )
        plain = whole_rows if self.ties == "below" else ()
        totals = await sample.totals(*split, self.valid.one, without_scores=plain)
        bottom, top = (totals[term] for term in split)
        size = totals.size(self.valid)

        is_positive = bottom.values > SOLVING_ROUNDING * np.abs(q * cutoffs[0] * size.weighted_n)
        scale = quotient(1, np.where(is_positive, bottom.values, 0))
        ratio = top.values * scale
        scores = (top - ratio * bottom) * scale
        notes = {Note.NO_BOTTOM: ~is_positive & (size.n > 0)}
        if self.ties == "below":
            below, above = map(totals.sum, whole_rows)
            no_top = is_positive & (above == 0)
            notes[Note.NO_TOP] = no_top
            ratio = np.where(is_positive & ~no_top, quotient(above, below), np.nan)
        return Fit(scores.with_values(ratio), size, notes=notes)

    def _term(self, name: str, formula: str, cutoff: Operand) -> Term:
        return self.valid.term(name, Expression(formula, y=self.y, c=cutoff, q=float(self.q)))
