"""Data that contradicts its design is refused, and what an analyst should know is warned of."""

import math

import pyarrow as pa
import pytest
from support import assert_rows, only_row, refused, rows_of, survey_of, survey_warnings

from sqlsurvey import DataError, Design, DesignError, QueryError, Stage, SurveyWarning

# The towns' weighted totals are 40 and 240 in the north, and 10, 30 and 140 in the south.
TABLE = {
    "region": ["north"] * 4 + ["south"] * 4,
    "town": [11, 11, 12, 12, 13, 14, 15, 15],
    "wt": [10.0, 10, 20, 20, 5, 5, 10, 10],
    "income": [1.0, 3, 5, 7, 2, 6, 10, 4],
    "towns": [4] * 4 + [6] * 4,
    "share": [0.5] * 8,
    "chance": [0.6, 0.6, 0.7, 0.7, 0.2, 0.4, 0.5, 0.5],
    "homes": [5] * 8,
}
NORTH, SOUTH = 2 * 20_000, 1.5 * 9_800
TOWNS = {"strata": "region", "cluster": "town"}
DESIGN = {"weight": "wt", **TOWNS}


def changed(name, value, *rows):
    return TABLE | {name: [value if i in rows else old for i, old in enumerate(TABLE[name])]}


def extended(**row):
    return {name: [*values, row.get(name, values[-1])] for name, values in TABLE.items()}


def total(table, **design):
    return only_row(survey_of(table, **{"weight": "wt"} | design).total("income"))


def assert_total(row, estimate, variance, **others):
    assert_rows([row], [{"estimate": float(estimate), "se": math.sqrt(variance), **others}])


def staged(**second):
    return {"stages": [Stage(**TOWNS, population="towns"), Stage(**second)]}


BREWER = {"stages": [Stage(**TOWNS, probability="chance", variance="brewer")]}
BY_POPULATION, BY_RATE = TOWNS | {"population": "towns"}, TOWNS | {"rate": "share"}
CONTRADICTIONS = {
    "negative weight": (changed("wt", -1, 0, 5), TOWNS, ["wt", "negative", "2"]),
    "all weights zero": (changed("wt", 0.0, *range(8)), TOWNS, ["wt"]),
    "all weights missing": (TABLE | {"wt": pa.nulls(8, pa.float64())}, TOWNS, ["wt"]),
    "missing stratum": (changed("region", None, 0, 1, 2), TOWNS, ["region", "3"]),
    "missing cluster": (changed("town", None, 0, 7), TOWNS, ["town", "2"]),
    "NaN cluster": (changed("town", math.nan, 0), TOWNS, ["town"]),
    "missing later id": (changed("homes", None, 0), staged(cluster="homes", rate=0.5), ["homes"]),
    "rate above 1": (changed("share", 1.5, 0, 1, 2, 3), BY_RATE, ["share", "north"]),
    "rate of 0": (changed("share", 0, 0, 1, 2, 3), BY_RATE, ["share", "north"]),
    "rate varies": (changed("share", 0.4, 7), BY_RATE, ["share", "south"]),
    "rate missing": (changed("share", None, 7), BY_RATE, ["share"]),
    "population too small": (changed("towns", 2, 4, 5, 6, 7), BY_POPULATION, ["towns", "south"]),
    "population varies by unit": (changed("towns", 9, 4), BY_POPULATION, ["towns", "south"]),
    "population varies in a unit": (changed("towns", 9, 0), BY_POPULATION, ["towns", "north"]),
    "population missing": (changed("towns", None, 0), BY_POPULATION, ["towns"]),
    "fewer rows than sampled": (TABLE, {"population": 7}, ["population", "8"]),
    "later population too small": (
        changed("homes", 1, 6, 7),
        staged(population="homes"),
        ["homes", "15"],
    ),
    "later population varies": (
        changed("homes", 9, 2),
        staged(population="homes"),
        ["homes", "12"],
    ),
    "later rate above 1": (changed("share", 2, 4), staged(rate="share"), ["share", "13"]),
    "probability varies": (changed("chance", 0.3, 0), BREWER, ["chance", "north"]),
    "probability above 1": (changed("chance", 1.2, 4), BREWER, ["chance"]),
    "probability of 0": (changed("chance", 0, 4), BREWER, ["chance"]),
    "probability missing": (changed("chance", None, 4), BREWER, ["chance"]),
    "lone unit": (extended(region="isle"), TOWNS | {"singleton": "error"}, ["isle", "singleton"]),
}


@pytest.mark.parametrize(
    ("table", "design", "phrases"), CONTRADICTIONS.values(), ids=CONTRADICTIONS
)
def test_a_contradiction_is_refused_even_outside_the_subpopulation(table, design, phrases):
    with survey_warnings(), refused(DesignError, *phrases):
        survey_of(table, weight="wt", **design).total("income", where="income = 7")


def test_a_message_counts_the_offenders_and_shows_five():
    table = {"area": [f"area-{i}" for i in range(12)] * 2, "y": list(range(24))}
    with pytest.raises(DesignError, match="12") as caught:
        survey_of(table, strata="area", population=1).total("y")
    assert str(caught.value).count("area-") == 5


def test_given_weights_are_used_whatever_the_population_implies():
    assert_total(total(TABLE, **TOWNS, population=10), 460, 0.8 * NORTH + 0.7 * SOUTH)


@pytest.mark.parametrize("missing", [None, math.nan])
def test_a_row_with_no_weight_is_left_out_with_a_warning(missing):
    with pytest.warns(SurveyWarning, match=r"\b1 row") as caught:
        row = total(extended(town=16, wt=missing), **TOWNS)
    assert_total(row, 460, NORTH + SOUTH, df=3, n=8)
    assert "wt" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_a_zero_weight_places_its_unit_but_is_not_in_n_or_df():
    south = 4 / 3 * (35**2 + 15**2 + 95**2 + 45**2)
    assert_total(total(extended(town=16, wt=0), **TOWNS), 460, NORTH + south, df=3, n=8)


def test_a_zero_weight_needs_no_id():
    with survey_warnings():
        row = total(extended(town=None, wt=0), **TOWNS)
    assert_total(row, 460, NORTH + SOUTH, df=3, n=8)


ISLE = extended(region="isle", wt=10, income=14)


def test_a_lone_unit_adds_nothing_with_a_warning_that_names_its_stratum():
    with pytest.warns(SurveyWarning, match="isle"):
        assert_total(total(ISLE, **TOWNS), 600, NORTH + SOUTH, df=3)


@pytest.mark.parametrize(
    ("rule", "variance"),
    [("center", NORTH + SOUTH + (140 - 600 / 6) ** 2), ("average", (NORTH + SOUTH) * 3 / 2)],
)
def test_the_other_rules_for_a_lone_unit(rule, variance):
    assert_total(total(ISLE, **TOWNS, singleton=rule), 600, variance)


@pytest.mark.parametrize("rule", ["zero", "center", "average", "error"])
def test_a_certain_unit_is_not_lone(rule):
    table = extended(region="isle", wt=10, income=14, towns=1)
    assert_total(total(table, **BY_POPULATION, singleton=rule), 600, (NORTH + SOUTH) / 2)


def test_lone_units_at_a_later_stage_add_nothing_and_are_counted():
    with pytest.warns(SurveyWarning, match=r"\b2\b"):
        row = total(TABLE, **staged(population="homes"), singleton="error")
    within = 0.5 * (1 - 2 / 5) * (20**2 + 40**2 + 60**2)
    assert_total(row, 460, (NORTH + SOUTH) / 2 + within)


@pytest.mark.parametrize("rule", ["zero", "average", "center"])
def test_with_only_lone_units_centering_alone_gives_an_error(rule):
    with survey_warnings():
        row = total(TABLE, strata="town", cluster="town", singleton=rule)
    centered = math.sqrt(sum((z - 92) ** 2 for z in (40, 240, 10, 30, 140)))
    assert_rows([row], [{"se": centered if rule == "center" else None, "df": 0, "ci_low": None}])
    assert row["note"]


PAIRS = {("north", 11, 12): 0.35, ("south", 13, 14): 0.05}
PAIRS |= {("south", 13, 15): 0.08, ("south", 14, 15): 0.1}
YATES_GRUNDY = 0.2 * 200**2 + 0.6 * 20**2 + 0.25 * 130**2 + 1 * 110**2


def pairs_table(pairs):
    names = ["region", "cluster_a", "cluster_b", "probability"]
    return pa.table(list(zip(*((*key, p) for key, p in pairs.items()), strict=True)), names=names)


def pairwise(joint):
    return total(TABLE, stages=[Stage(**TOWNS, probability="chance", joint=joint)])


def test_pairs_may_come_in_either_or_both_orders():
    turned = {(region, b, a): p for (region, a, b), p in PAIRS.items()}
    for pairs in (PAIRS, turned, PAIRS | turned):
        assert_total(pairwise(pairs_table(pairs)), 460, YATES_GRUNDY)


@pytest.mark.parametrize(
    ("unit", "column"), [("Unit_No_", "Joint_Prob_{}_"), ("Unit", "JtProb_{}")]
)
def test_a_square_table_is_read_by_unit_number_and_its_diagonal_ignored(unit, column):
    square = {
        "region": ["south", "north", "south", "south", "north"],
        "town": [13, 12, 15, 14, 11],
        unit: [3, 2, 1, 2, 1],
        column.format(1): [0.08, 0.35, 0.0, 0.1, None],
        column.format(2): [0.05, 9.0, 0.1, None, 0.35],
        column.format(3): [None, None, 0.08, 0.05, None],
    }
    assert_total(pairwise(pa.table(square)), 460, YATES_GRUNDY)


@pytest.mark.parametrize("value", [None, math.nan, 0.0, -0.1, 0.3 - 2e-6, 0.6 + 2e-6])
def test_an_impossible_joint_probability_is_refused(value):
    with refused(DesignError, "11", "12"):
        pairwise(pairs_table(PAIRS | {("north", 11, 12): value}))


def test_a_joint_probability_may_be_rounded_past_its_bound():
    row = pairwise(pairs_table(PAIRS | {("north", 11, 12): 0.3 - 5e-7}))
    assert row["se"] ** 2 == pytest.approx(YATES_GRUNDY + (0.42 / (0.3 - 5e-7) - 1.2) * 200**2)


def test_an_absent_pair_is_refused():
    with refused(DesignError, "14", "15"):
        pairwise(pairs_table(dict(list(PAIRS.items())[:-1])))


def test_a_pair_whose_two_orders_disagree_is_refused():
    with refused(DesignError, "11", "12"):
        pairwise(pairs_table(PAIRS | {("north", 12, 11): 0.4}))


def test_a_negative_variance_gives_no_error_but_a_note_and_a_warning():
    pairs = {("north", 11, 12): 0.6, ("south", 13, 14): 0.2}
    pairs |= {("south", 13, 15): 0.2, ("south", 14, 15): 0.4}
    with pytest.warns(SurveyWarning, match="negative"):
        row = pairwise(pairs_table(pairs))
    assert (row["estimate"], row["se"], row["ci_low"], row["deff"]) == (460, None, None, None)
    assert "negative" in row["note"]


@pytest.mark.parametrize("name", ["income", "wt"])
def test_an_infinite_value_is_refused(name):
    with refused(DataError, name):
        total(changed(name, math.inf, 2), **TOWNS)


def test_nan_is_missing():
    rows = rows_of(survey_of(changed("income", math.nan, 0), **DESIGN).total("income"))
    assert_rows(rows, [{"estimate": 450.0, "n": 7, "weighted_n": 80.0}])


@pytest.mark.parametrize(
    ("variable", "options", "phrase"),
    [
        ("incme", {}, "'income'"),
        ("income", {"by": "regoin"}, "'region'"),
        ("income", {"where": "twn > 1"}, "'town'"),
        ("sum(income)", {}, "aggregate"),
        ("income - avg(income) OVER ()", {}, "window"),
        ("(SELECT 1)", {}, "subquery"),
        ("income * random()", {}, "random"),
        ("income", {"where": "true; SELECT 1"}, "true; SELECT 1"),
        ([], {}, "variable"),
        ("income", {"confidence": 95}, "confidence"),
        ("income", {"confidence": 1}, "confidence"),
        ("income", {"confidence": 0}, "confidence"),
        ("income", {"confidence": math.nan}, "confidence"),
        ("income", {"df": "clusters"}, "df"),
        ("income", {"df": -1}, "df"),
        ("income", {"df": math.nan}, "df"),
        ("income", {"deff": "srs"}, "deff"),
        ("income", {"test_value": "high"}, "test_value"),
        ("income", {"test_value": {"incme": 1}}, "incme"),
    ],
    ids=str,
)
def test_a_wrong_question_is_refused(variable, options, phrase):
    with refused(QueryError, phrase):
        survey_of(TABLE, **DESIGN).mean(variable, **options)


def test_text_is_no_variable():
    with refused(DataError, "north"):
        survey_of(TABLE, **DESIGN).mean("region")


@pytest.mark.parametrize(
    ("make", "phrase"),
    [
        (lambda: Design(strata="region"), "weight=1"),
        (lambda: Design(weight=-1), "weight"),
        (lambda: Design(weight=True), "weight"),
        (lambda: Design(rate=1.5), "rate"),
        (lambda: Design(1, singleton="drop"), "'center'"),
        (lambda: Design(1, strata="region", stages=[Stage()]), "not both"),
        (lambda: Design(1, stages=[]), "stages"),
        (lambda: Design(1, stages=[Stage(), Stage()]), "last"),
        (lambda: Design(1, **staged(probability="chance", variance="brewer")), "first stage"),
        (lambda: Stage(population=5, rate=0.5), "only one"),
        (lambda: Stage(probability="chance"), "brewer"),
        (lambda: Stage(probability="chance", variance="yates-grundy"), "joint"),
        (lambda: Stage(cluster="town", joint="pairs.csv"), "probability"),
    ],
)
def test_an_impossible_design_is_refused_without_any_data(make, phrase):
    with refused(DesignError, phrase):
        make()
