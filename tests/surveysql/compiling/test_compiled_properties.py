"""Random queries on random designs: the compiled SQL, `run_sql` and the methods agree."""

import warnings

import duckdb
import pyarrow as pa
import pytest
from agreeing import agree, assert_same, every_figure
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import EQUAL, METHODS, replicated, samples
from support import design_from, rows_of

from sqlsurvey import Survey, SurveyWarning

pytestmark = pytest.mark.exhaustive


designs = samples((*EQUAL, "brewer", "poisson")) | st.sampled_from([*METHODS]).flatmap(replicated)
# Each estimate, and the same as a method's call.
CALLS = {
    "avg(y)": ("mean", "y"),
    "sum(v)": ("total", "2 * y + k"),
    "avg(x * bonus)": ("mean", "x * CASE WHEN k = 9 THEN 1.5 END"),
    "count(*)": ("count",),
    "stddev(y)": ("std", "y"),
}
OTHERS = [
    "sum(y) / sum(x)",
    "count(x) FILTER (y > 3) / count(*)",
    "avg(y) - 2 * avg(v) FILTER (x > 0)",
    "ln(sum(x)) * sqrt(avg(y))",
    "exp(-avg(y) / 9) + avg(k) ^ 2",
    "power(count(*), avg(x) / 7)",
    "corr(y, x)",
    "covar_samp(y, k)",
    "geomean(x + 1)",
]
# Each filter and each grouping, and the same as a method's options.
FILTERS = {
    "LEFT JOIN bonuses USING (k)": None,
    "LEFT JOIN bonuses USING (k) WHERE keep": "keep",
    "JOIN bonuses USING (k) WHERE x > 0": "k = 9 AND x > 0",
}
GROUPS = {"()": [], "g": ["g"], "k, g": ["k", "g"], "unit1": ["unit1"], "CUBE (g, k)": None}
SHARED = ("estimate", "se", "ci_low", "ci_high", "df", "deff", "n", "weighted_n")


@settings(max_examples=settings().max_examples * 4 // 5)
@given(designs, *map(st.sampled_from, ([*CALLS], OTHERS, [*FILTERS], [*GROUPS])))
def test_three_ways_agree(sample, estimate, other, where, groups):
    table, design = sample
    connection = duckdb.connect()
    connection.from_arrow(pa.table(table)).create("sample")
    connection.execute("CREATE TABLE bonuses AS FROM (VALUES (9, 1.5), (11, 2)) AS t(k, bonus)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurveyWarning)
        survey = Survey("sample", design_from(design), connection=connection)
        rows = agree(
            f"""WITH derived AS (SELECT *, 2 * y + k AS v FROM s)
            SELECT {every_figure(estimate, other)} FROM derived {where} GROUP BY {groups}""",
            connection,
            s=survey,
        )
        if GROUPS[groups] is not None:
            method, *arguments = CALLS[estimate]
            result = getattr(survey, method)(*arguments, by=GROUPS[groups], where=FILTERS[where])
            assert_same(rows, [{f"{n}_0": row[n] for n in SHARED} for row in rows_of(result)])
