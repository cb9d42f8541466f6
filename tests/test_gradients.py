"""Each statistic's gradient is the derivative of its value."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from sqlsurvey.rows.columns import Column
from sqlsurvey.statistics import formula
from sqlsurvey.statistics.terms import Variable
from sqlsurvey.statistics.totals import Fold, Totals

Y, RATIO = Variable(Column("y")), Variable(Column("y"), Column("x"))
GROUPS = 6
STATISTICS = [
    formula.count("count", Y),
    formula.total("total", Y),
    formula.ratio("mean", Y),
    formula.ratio("ratio", RATIO),
]


def random_totals(pivoted):
    random = np.random.default_rng(1)
    terms = [*Y.terms, *RATIO.terms]
    return Totals(
        Fold(np.arange(GROUPS) // 3, np.arange(GROUPS), (2, GROUPS)),
        pa.table({"domain": [0, 1]}),
        [pa.array([0, 1])],
        {},
        {variable: np.full(GROUPS, 5.0) for variable in (Y, RATIO)},
        {term: random.uniform(1, 9, (GROUPS, 1)) for term in terms},
        {(a, b): random.uniform(90, 99, GROUPS) for a in terms for b in terms},
        {variable: random.uniform(1, 9, GROUPS) for variable in (Y, RATIO) if pivoted},
    )


@pytest.mark.parametrize("pivoted", [False, True])
@pytest.mark.parametrize("statistic", STATISTICS, ids=lambda statistic: statistic.label)
def test_slopes_match_finite_differences(statistic, pivoted):
    totals = random_totals(pivoted)
    gradient = statistic.evaluate(totals).gradient.pivoted(totals)

    def value(term, step):
        moved = replace(totals, sums=totals.sums | {term: totals.sums[term] + step[:, None]})
        return statistic.evaluate(moved).values[:, 0]

    for term in totals.sums:
        steps = 1e-6 * np.eye(GROUPS)
        expected = np.array([(value(term, s) - value(term, -s)) / 2e-6 for s in steps]).T
        slopes = gradient.slopes.get(term, np.zeros(len(gradient.fold.groups)))
        assert gradient.fold.matrix(slopes).toarray() == pytest.approx(expected, abs=1e-7)
