"""Arithmetic on estimates carries their scores and replicates correctly."""

import numpy as np
import pytest

from sqlsurvey.core.groups import Domains
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.passes import ask, run_together, together
from sqlsurvey.core.scores import ClassTotals, Scores
from sqlsurvey.core.terms import EVERY_ROW

RANDOM = np.random.default_rng(1)
X, Y = RANDOM.uniform(1, 3, (2, 4, 6))  # Four domains, under the weight and five replicates.


def log(x):
    return x.log() if isinstance(x, Linearized) else np.log(x)


def exp(x):
    return x.exp() if isinstance(x, Linearized) else np.exp(x)


FORMULAS = {
    "sum": lambda x, y: 2 * x - y + 1,
    "product": lambda x, y: x * y * x,
    "ratio": lambda x, y: x / (x + y),
    "power": lambda x, y: x**y + y**0.5,
    "negative base": lambda x, y: (x - 9) ** 3 * y,
    "log and exp": lambda x, y: exp(log(x) - y),
}


def estimates(number, values):
    totals = ClassTotals(EVERY_ROW.term("y", number), Domains(), values[:, 0])
    return Linearized(values[:, 0], Scores.of(totals), values[:, 1:] - values[:, :1], values[:, 0])


@pytest.mark.parametrize("name", FORMULAS)
def test_slopes_are_derivatives_and_replicates_are_recomputed(name):
    formula, step = FORMULAS[name], 1e-6
    found = formula(estimates(2.0, X), estimates(3.0, Y))
    assert np.column_stack([found.values, found.replicates()]) == pytest.approx(formula(X, Y))
    slopes = {totals.term.value: m.diagonal() for totals, m in found.scores.slopes.items()}
    by_x = (formula(X + step, Y) - formula(X - step, Y)) / (2 * step)
    by_y = (formula(X, Y + step) - formula(X, Y - step)) / (2 * step)
    assert slopes[2.0] == pytest.approx(by_x[:, 0], rel=1e-6)
    assert slopes[3.0] == pytest.approx(by_y[:, 0], rel=1e-6)


def test_a_large_level_leaves_the_deviations_their_digits():
    found = (estimates(2.0, X) + 1e15) - 1e15
    assert found.deviations == pytest.approx(X[:, 1:] - X[:, :1], rel=1e-15)


def test_work_that_runs_together_shares_its_passes():
    passes = []

    def doubled(questions):
        passes.append(list(questions))
        return [2 * question for question in questions]

    async def twice(number):
        return await ask(doubled, await ask(doubled, number))

    async def both():
        return sum(await together([twice(1), twice(10)]))

    assert run_together([both(), twice(100)]) == [44, 400]
    assert passes == [[1, 10, 100], [2, 20, 200]]
