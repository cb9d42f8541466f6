"""Give generated replicates the variance from nonresponse that their fpc would take away.

In each bootstrap replicate a respondent's factor is multiplied by 1 ± √(π(1 − 1/a)/(2 − π)), where
π is its probability of reaching the step, and 2 − π the mean square of its factor so far.

The signs are the parity of a random cubic in the respondent's number, modulo a prime. Those of any
four respondents are then independent, and no table of rows by replicates is needed. A seed must
give the same replicates in every release, so none of this may change.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sqlsurvey.basics.arrays import Ints
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.replicate_terms import ByReplicate
from sqlsurvey.core.row_order import telling_columns
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.stages import ids_of
from sqlsurvey.core.terms import Alias, Expression, Operand, product, total_of
from sqlsurvey.core.unit_factors import add_row_rank
from sqlsurvey.core.weight_step import Response
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import DesignError

MOST_LOST = 0.05
"""The mean share of the variance that a method other than the bootstrap may leave out."""
_NEGLIGIBLE = 0.001
"""If no row's variance lacks more than this share, the bootstrap leaves its factors alone."""
_PRIME = 1_073_741_789
"""Below 2³⁰, so that three products of residues add up within 64 bits."""


@dataclass(frozen=True, eq=False)
class RespondentResampling:
    step: int
    number: str
    """SQL for a whole number that tells the respondents apart."""
    probability: str
    """SQL for π."""
    coefficients: Ints
    """Replicates by the cubic's coefficients."""
    ids: list[str]
    order: tuple[Column, ...]
    """If the respondents are rows within clusters, the columns that rank a cluster's rows."""

    def prepare(self, rows: Rows) -> None:
        """Add to a query the columns that `factor` reads."""
        if self.order and not rows.has("ranked"):
            add_row_rank(rows, self.ids, "made_unit", self.order)
        name = f"respondent_{self.step}"
        context = {"name": name, "number": self.number, "prime": _PRIME}
        rows.then(f"{name}_numbered", "weighting/respondent_keys", **context)

    @cached_property
    def factor(self) -> Operand:
        """A respondent's 1 ± spread in each replicate."""
        pi, a = self.probability, f"nullif(factor_{self.step}, 0)"
        spread = Expression(f"coalesce(sqrt({pi} * greatest(1 - 1 / {a}, 0) / (2 - {pi})), 0)")
        powers: list[Operand] = [
            1,
            *(Alias(f"respondent_{self.step}_{power}") for power in (1, 2, 3)),
        ]
        coefficients = (ByReplicate("cubic", 0, one[:, None]) for one in self.coefficients.T)
        cubic = total_of(list(map(product, coefficients, powers)))
        text = f"1 + ({{cubic}} % {_PRIME} % 2 * 2 - 1) * {{spread}}"
        return Expression(text, cubic=cubic, spread=spread)


def reaching_probability(dataset: Dataset, stage: int) -> str:
    """SQL for π: the probability that the replicates correct for, times earlier response rates."""
    rates = (f" / nullif(factor_{step.number}, 0)" for step in dataset.steps if step.response)
    return f"(made_probability_{stage}{''.join(rates)})"


def respondent_resampling(
    scanner: Scanner, step: int, response: Response, mean_lost: float, most_lost: float
) -> RespondentResampling | None:
    """A step's resampling, or None if it needs none. A method that can't resample is refused."""
    dataset, made = scanner.dataset, scanner.dataset.generated_replicates
    assert made
    if made.seed is None and mean_lost > MOST_LOST:
        raise DesignError(
            f"At these sampling rates, {made.replicates.method!r} replicates would leave out about "
            f"{mean_lost:.0%} of a row's variance, which comes from nonresponse. Use "
            "make_replicates('bootstrap'), or no replicates."
        )
    if made.seed is None or most_lost <= _NEGLIGIBLE:
        return None
    number = f"made_unit_{response.stage}"
    order: tuple[Column, ...] = ()
    if not (response.by_unit or made.row_order):
        number += f" + {made.units.num_rows} * CAST(row_rank AS BIGINT)"
        order = telling_columns(scanner.session, dataset)
    bits = np.random.PCG64([abs(made.seed), int(made.seed < 0), step])
    coefficients = (bits.random_raw((len(made.factors), 4)) % _PRIME).astype(np.int64)
    probability = reaching_probability(dataset, response.stage)
    ids = ids_of(scanner.stages)
    return RespondentResampling(step, number, probability, coefficients, ids, order)
