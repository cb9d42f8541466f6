"""A question's cells are those of the separate calls. So are totals and row percents."""

import numpy as np
import pyarrow as pa
import pytest
from servers import on_every_server
from support import assert_rows, refused, rows_of

from sqlsurvey import DataError, Design, QueryError, Question, Source, Stage, Survey

RANDOM, N = np.random.default_rng(6), 96
CAT, DOG = RANDOM.random((2, N)) < 0.5
SKIPPED, OWNER, G = np.arange(N) % 11 == 0, np.arange(N) % 4 > 0, RANDOM.integers(0, 2, N)
Q, Y, W = RANDOM.integers(1, 6, N), RANDOM.gamma(3, 1, N), RANDOM.uniform(1, 3, N)
PETS = [
    None if skip else ["cat"] * int(c) + ["dog"] * int(d)
    for c, d, skip in zip(CAT, DOG, SKIPPED, strict=True)
]
TABLE = pa.table(
    {
        **{"h": np.arange(N) // 48, "c": np.arange(N) // 8, "w": W, "y": Y, "owner": OWNER * 1},
        "g": pa.array(G, mask=np.arange(N) % 13 == 1),
        "q": np.where(OWNER, Q, 99),
        "pet_cat": pa.array(CAT * 1, mask=SKIPPED),
        "pet_dog": pa.array(["Dog"] * N, mask=SKIPPED | ~DOG),
        "pets": PETS,
        "typed": [None if own is None else "; ".join(own) + ";" for own in PETS],
    }
)
CLUSTERS = Design("w", strata="h", cluster="c")
SURVEY = Survey(TABLE, CLUSTERS)
DESIGNS = {
    "clusters": lambda: SURVEY,
    "rows": lambda: Survey(TABLE, Design("w", strata="h", rate=0.2)),
    "two stages": lambda: Survey(
        TABLE, Design(stages=[Stage(cluster="c", population=40), Stage(rate=0.5)])
    ),
    "raked": lambda: SURVEY.rake({"owner": {0: 50, 1: 150}}),
    "replicates": lambda: SURVEY.make_replicates("jkn").poststratify("h", {0: 90, 1: 110}),
    "imputed": lambda: Survey(TABLE.append_column("y2", pa.array(Y + G)), CLUSTERS).imputed(
        {"z": ["y", "y2"]}
    ),
}
TICKS = {"cat": "pet_cat = 1", "dog": "pet_dog IS NOT NULL"}
TICKS["Any"] = " OR ".join(TICKS.values())
FIGURES = ("estimate", "se", "ci_low", "n")


def figures(result, **keys):
    rows = (
        row
        for row in rows_of(result)
        if keys.items() <= row.items() and row.get("g", 0) is not None
    )
    return [{name: row[name] for name in FIGURES} for row in rows]


@pytest.mark.parametrize("design", DESIGNS)
def test_cells_equal_the_separate_calls(design):
    survey = DESIGNS[design]()
    variables = {
        "Pets": Question({"cat": "pet_cat", "dog": "pet_dog"}, nets={"Any": ["cat", "pet_dog"]}),
        "Liking": Question("q", where="owner", nets={"Top 2": [4, 5]}),
    }
    table = survey.table(variables, "g", total=False)
    expected = survey.mean(TICKS, by="g", where="pet_cat IS NOT NULL")
    assert_rows(figures(table, variable="Pets"), figures(expected))
    levels = survey.proportion("q", by="g", where="owner")
    assert_rows(
        [row for n, row in enumerate(figures(table, variable="Liking")) if n % 6 < 5],
        figures(levels),
    )
    assert_rows(
        figures(table, level="Top 2"), figures(survey.mean("q >= 4", by="g", where="owner"))
    )


SPELLINGS = [Question("pet_.*"), Question("pets"), Question("typed", separator=";")]


def test_every_spelling_of_the_choices_gives_the_same_cells():
    table = SURVEY.table(SPELLINGS)
    assert table.to_arrow()["level"].to_pylist() == ["pet_cat", "pet_dog", *["cat", "dog"] * 2]
    assert table.to_arrow()["n_level"].to_pylist() == [sum(x & ~SKIPPED) for x in (CAT, DOG)] * 3
    assert_rows(figures(table), figures(table)[:2] * 3)
    everyone = SURVEY.table(Question("pets", where="true"))
    assert figures(everyone)[0]["estimate"] == pytest.approx(W @ (CAT & ~SKIPPED) / W.sum())


@on_every_server
def test_on_a_server(source):
    found = Survey(source(TABLE), CLUSTERS).table(SPELLINGS)
    assert_rows(figures(found), figures(SURVEY.table(SPELLINGS)))


def test_each_choice_has_its_own_test_and_a_net_has_none():
    variables = [
        Question("pets", nets={"Any": ["cat", "dog"]}),
        Question("q", nets={"Low": [1, 2]}),
    ]
    tests = SURVEY.table(variables, "g", tests=True).tests.to_pylist()
    assert [(row["variable"], row["level"]) for row in tests] == [
        ("pets", "cat"),
        ("pets", "dog"),
        ("q", None),
    ]
    expected = [
        SURVEY.independence(a, "g").p for a in ("pet_cat", "list_contains(pets, 'dog')", "q")
    ]
    assert [row["p"] for row in tests] == pytest.approx(expected)


def test_nets_take_labels_and_a_base_keeps_them():
    labels = {"q": {1: "Hate", 4: "Like", 5: "Love", 99: "Not asked"}}
    survey = Survey(Source(TABLE, labels=labels), CLUSTERS)
    found = rows_of(survey.table(Question("q", where="owner = 1", nets={"Top": ["Like", 5, 6]})))
    assert [row["level"] for row in found] == ["Hate", "2", "3", "Like", "Love", "Top"]
    assert found[-1]["estimate"] == pytest.approx(found[3]["estimate"] + found[4]["estimate"])


def test_a_label_in_a_net_takes_every_code_that_has_it():
    survey = Survey(Source(TABLE, labels={"q": {1: "Other", 2: "Other"}}), CLUSTERS)
    found = rows_of(survey.table(Question("q", nets={"Label": ["Other"], "Code": [1]})))
    expected = [W[OWNER & (most >= Q)].sum() / W.sum() for most in (2, 1)]
    assert [row["estimate"] for row in found[-2:]] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("question", "error", "words"),
    [
        (Question(["pet_cat", "q"]), DataError, "dict of conditions"),
        (Question(["pet_cat", "typed"]), DataError, "different texts"),
        (Question(["pet_dog", "nullif(pet_cat, 0)"]), DataError, "chose nothing"),
        (Question("pets", nets={"Any": ["cat", "dgo"]}), QueryError, "dgo"),
        (Question("pets", nets={"cat": ["cat"]}), QueryError, "name of a level"),
        (Question("q", where="y"), QueryError, "condition"),
    ],
)
def test_refusals(question, error, words):
    with refused(error, words):
        SURVEY.table(question)


def test_a_list_mixes_names_dicts_and_patterns():
    table = SURVEY.table(["y", {"Product": "h*c"}, "o.*r|pet_c.t"])
    assert table.to_arrow()["variable"].to_pylist() == ["y", "Product", "owner", "pet_cat"]


@pytest.mark.parametrize("design", ["clusters", "replicates"])
def test_totals_and_row_percents(design):
    survey = DESIGNS[design]()
    for name in ("total", "geometric_mean"):
        table = survey.table("y", "g", statistic=name, total=False)
        assert_rows(figures(table), figures(getattr(survey, name)("y", by="g")))
    table = survey.table(["C(q)", "y > 2"], "g", by="h", percent="row", total=False)
    for h in (0, 1):
        expected = survey.proportion("g", where=f"q = 3 AND h = {h}")
        assert_rows(figures(table, level="3", h=h), figures(expected))
        expected = survey.proportion("g", where=f"y > 2 AND h = {h}")
        assert_rows(figures(table, variable="y > 2", h=h), figures(expected))


def test_standardised_differences():
    def moments(x, rows):
        mean = W[rows] @ x[rows] / W[rows].sum()
        return mean, (x[rows] - mean).T * W[rows] @ (x[rows] - mean) / W[rows].sum()

    def distance(x, groups, corrected):
        found = []
        for a, b in ((0, 1), (0, 2), (1, 2)):
            (m, s), (n, t) = (moments(x, groups == one) for one in (a, b))
            found.append(np.sqrt((m - n) @ np.linalg.solve((s + t) / 2 * corrected, m - n)))
        return np.mean(found)

    groups, levels = np.arange(N) // 32, np.where(OWNER, Q, 99)[:, None] == np.arange(1, 6)
    expected = [distance(Y[:, None], groups, 32 / 31), distance(1.0 * levels, groups, 1)]
    table = SURVEY.table(["y", "C(q)", "c < 4"], "c // 4", statistic="median", smd=True)
    assert table.tests["smd"].to_pylist() == [*map(pytest.approx, expected), None]
