"""Over every sample of a tiny population, a total and its variance are right on average.

A sampling scheme is a list of (probability, rows). One call answers all its samples: each is a
domain with first-stage strata of its own, to which the others add nothing.
"""

from itertools import combinations, product
from math import comb, prod

import numpy as np
import pyarrow as pa
import pytest
from support import rows_of

from sqlsurvey import Design, Stage, Survey

pytestmark = pytest.mark.exhaustive


def independent(schemes):
    return [
        (prod(p for p, _ in draws), [row for _, rows in draws for row in rows])
        for draws in product(*schemes)
    ]


def labelled(scheme, **labels):
    return [(p, [row | labels for row in rows]) for p, rows in scheme]


def elements(*values):
    return [[(1, [{"y": value}])] for value in values]


def drawn(units, chances, name):
    """`chances` gives the probability of each set of units. Each unit is a scheme of its own."""
    return [
        (chance * p, rows)
        for chosen, chance in chances.items()
        for p, rows in independent([labelled(units[i], **{name: i}) for i in chosen])
    ]


def simple(units, n, name="row"):
    chances = dict.fromkeys(combinations(range(len(units)), n), 1 / comb(len(units), n))
    return labelled(drawn(units, chances, name), **{f"{name}s": len(units)})


def unequal(units, chances):
    own = [sum(p for chosen, p in chances.items() if i in chosen) for i in range(len(units))]
    units = [labelled(unit, pi=p) for unit, p in zip(units, own, strict=True)]
    return drawn(units, chances, "town")


def assert_unbiased(scheme, stages, total, weight=None):
    rows = [row | {"draw": i} for i, (_, rows) in enumerate(scheme) for row in rows]
    with Survey(pa.Table.from_pylist(rows), Design(weight, stages=stages)) as survey:
        results = {row["draw"]: row for row in rows_of(survey.total("y", by="draw"))}
    # The empty sample, which only Poisson sampling draws, estimates 0 with no variance.
    answers = [
        results[i] if rows else {"estimate": 0, "se": 0} for i, (_, rows) in enumerate(scheme)
    ]
    chance = np.array([p for p, _ in scheme])
    estimate, se = (np.array([row[name] for row in answers]) for name in ("estimate", "se"))

    assert chance.sum() == pytest.approx(1, rel=1e-12)
    assert chance @ estimate == pytest.approx(total, rel=1e-12)
    assert chance @ se**2 == pytest.approx(chance @ (estimate - total) ** 2, rel=1e-11)


VALUES = [(3, 8, 1), (12, 7, 20, 2), (5, 30, 11), (9, 4)]
TOTAL = sum(map(sum, VALUES))
TOWNS = [simple(elements(*values), 2) for values in VALUES]
ROWS = Stage(population="rows")


def test_stratified():
    scheme = independent([labelled(town, town=i) for i, town in enumerate(TOWNS)])
    assert_unbiased(scheme, [Stage(strata=["draw", "town"], population="rows")], TOTAL)


@pytest.mark.parametrize("size", [{"population": "towns"}, {"rate": 0.5}], ids=str)
def test_two_stages(size):
    first = Stage(strata="draw", cluster="town", **size)
    assert_unbiased(simple(TOWNS, 2, "town"), [first, ROWS], TOTAL)


def test_two_stages_with_strata_at_both_and_a_certain_unit():
    city = independent([labelled(TOWNS[0], side=1), labelled(TOWNS[2], side=2)])
    country = labelled(simple([TOWNS[0], TOWNS[3], TOWNS[1]], 2, "town"), region=1, side=1)
    scheme = independent([labelled(simple([city], 1, "town"), region=2), country])
    stages = [
        Stage(strata=["draw", "region"], cluster="town", population="towns"),
        Stage(strata="side", population="rows"),
    ]
    assert_unbiased(scheme, stages, TOTAL + sum(VALUES[0]))


def test_three_stages():
    towns = [(0, 2, 3), (1, 3, 3), (2, 0)]
    units = [simple([TOWNS[i] for i in blocks], 2, "block") for blocks in towns]
    stages = [
        Stage(strata="draw", cluster="town", population="towns"),
        Stage(cluster="block", population="blocks"),
        ROWS,
    ]
    total = sum(sum(VALUES[i]) for blocks in towns for i in blocks)
    assert_unbiased(simple(units, 2, "town"), stages, total)


@pytest.mark.parametrize(
    "chances",
    [
        {(0, 1): 0.12, (0, 2): 0.15, (0, 3): 0.08, (1, 2): 0.3, (1, 3): 0.16, (2, 3): 0.19},
        {(0, 1, 2): 0.4, (0, 1, 3): 0.1, (0, 2, 3): 0.2, (1, 2, 3): 0.3},
    ],
    ids=["two towns", "three towns"],
)
def test_yates_grundy_with_a_second_stage(chances):
    scheme = unequal(TOWNS, chances)
    pairs = [
        {
            "draw": i,
            "cluster_a": a,
            "cluster_b": b,
            "probability": sum(p for chosen, p in chances.items() if {a, b} <= set(chosen)),
        }
        for i, (_, rows) in enumerate(scheme)
        for a, b in combinations({row["town"] for row in rows}, 2)
    ]
    joint = pa.Table.from_pylist(pairs)
    first = Stage(strata="draw", cluster="town", probability="pi", joint=joint)
    assert_unbiased(scheme, [first, ROWS], TOTAL)


def test_poisson_with_a_second_stage():
    own = [0.2, 0.7, 0.5, 0.9]
    chances = {
        chosen: prod(p if i in chosen else 1 - p for i, p in enumerate(own))
        for size in range(5)
        for chosen in combinations(range(4), size)
    }
    first = Stage(strata="draw", cluster="town", probability="pi", variance="poisson")
    assert_unbiased(unequal(TOWNS, chances), [first, ROWS], TOTAL)


def test_unequal_probabilities_with_replacement():
    shares = [0.1, 0.4, 0.3, 0.2]
    chances = {(i,): share for i, share in enumerate(shares)}
    units = [labelled(town, share=share) for town, share in zip(TOWNS, shares, strict=True)]
    scheme = independent([labelled(drawn(units, chances, "town"), turn=i) for i in range(2)])
    first = Stage(strata="draw", cluster="turn")
    assert_unbiased(scheme, [first], TOTAL, weight='"rows" / 2 / (2 * share)')
