"""Replicates and known totals agree with the oracle on samples that nobody chose."""

from random import Random

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Oracle
from oracle_weights import oracle_of
from samples import (
    ADJUSTMENTS,
    CALLS,
    EQUAL,
    METHODS,
    UNEQUAL,
    known_totals,
    options,
    replicated,
    samples,
)
from support import assert_rows, design_from, rows_of, survey_warnings

import sqlsurvey

pytestmark = pytest.mark.exhaustive


few = settings(max_examples=max(2, settings().max_examples // 4))
calls = st.sampled_from([*CALLS, ("describe", [f"y{n}" for n in range(8)])])
seeds = st.integers(0, 2**32).map(Random)
without_domain_df = options.map(lambda given: given | ({"df": 4.5} if "df" in given else {}))


def adjusted(survey, totals, **arguments):
    """By whichever method a user would choose."""
    if arguments == {"method": "raking"}:
        return survey.rake(totals)
    if not arguments and list(totals) == [("c", "k")]:
        return survey.poststratify(["c", "k"], totals["c", "k"])
    return survey.calibrate(totals, **arguments)


def compare(table, design, calibration, call, options):
    for n in range(8):
        table[f"y{n}"] = [y and (y * (n + 1)) % 7 for y in table["y"]]
    method, *arguments = call
    with survey_warnings(), sqlsurvey.Survey(pa.table(table), design_from(design)) as survey:
        survey = adjusted(survey, **calibration) if calibration else survey
        rows = rows_of(getattr(survey, method)(*arguments, **options))
    expected = oracle_of(table, design, calibration).estimate(method, *arguments, **options)
    # Two searches for the weights stop at different points, and residuals magnify the gap.
    assert_rows(rows, expected, rel=1e-7 if calibration else 1e-9)
    assert all(row["note"] or None not in (row["estimate"], row["se"]) for row in rows)


@pytest.mark.parametrize("first_stage", EQUAL + UNEQUAL)
@few
@given(st.data(), seeds, calls, options)
def test_every_design_is_adjusted(first_stage, data, random, call, options):
    table, design = data.draw(samples([first_stage]))
    kind = random.choice(list(ADJUSTMENTS))
    calibration = known_totals(table, Oracle(table, design).weight, kind, random)
    compare(table, design, calibration, call, options)


@pytest.mark.parametrize("method", METHODS)
@few
@given(st.data(), calls, without_domain_df)
def test_every_method_of_replication(method, data, call, options):
    compare(*data.draw(replicated(method)), None, call, options)


@pytest.mark.parametrize("kind", ADJUSTMENTS)
@few
@given(st.data(), seeds, calls, without_domain_df)
def test_every_replicate_is_adjusted(kind, data, random, call, options):
    table, design = data.draw(replicated(random.choice(list(METHODS)), factors=(0.8, 1, 1.2)))
    calibration = known_totals(table, Oracle(table, design).weight, kind, random, (0.8, 1.25))
    compare(table, design, calibration, call, options)
