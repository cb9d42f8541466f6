"""Replicate weights: identities, refusals, design files and the command."""

import json
import math
import shlex

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from support import PUBLIC, ROOT, assert_rows, only_row, refused, rows_of, survey_of

from sqlsurvey import (
    DataError,
    Design,
    DesignError,
    QueryError,
    Replicates,
    Survey,
    compile_sql,
    run_sql,
)
from sqlsurvey.cli import main

SMALL = {"w": [2, 2, 2], "y": [1, 2, 6], "r1": [0, 3, 3], "r2": [3, 0, 3], "r3": [3, 3, 0]}


def small(columns=r"r\d", changes=None, **options):
    replicates = Replicates(columns, "jk1", **options)
    return survey_of(SMALL | (changes or {}), weight="w", replicates=replicates)


def test_a_jackknife_of_clusters_gives_the_linearised_variance_of_a_total():
    table = pyarrow.csv.read_csv(ROOT / "examples" / "nhanes.csv")
    stratum, unit, weight = (table[n].to_numpy() for n in ("SDMVSTRA", "SDMVPSU", "WTMEC2YR"))
    coefficients = []
    for number, (h, i) in enumerate(sorted(set(zip(stratum, unit, strict=True))), 1):
        n = len(set(unit[stratum == h]))
        factor = np.where(stratum != h, 1, (unit != i) * n / (n - 1))
        table = table.append_column(f"r{number}", pa.array(weight * factor))
        coefficients.append((n - 1) / n)
    jackknife = Replicates(r"r\d+", "jkn", coefficients=coefficients, df=16)
    linearised, replicated = (
        rows_of(Survey(table, Design("WTMEC2YR", **design)).total("HI_CHOL", by="race"))
        for design in ({"strata": "SDMVSTRA", "cluster": "SDMVPSU"}, {"replicates": jackknife})
    )
    assert_rows(replicated, linearised)


@pytest.mark.parametrize("center", ["estimate", "mean"])
def test_adding_a_billion_leaves_a_means_error(center):
    design = Design("PWGTP", replicates=Replicates(r"PWGTP\d+", "sdr", center=center))
    rows = rows_of(
        Survey(ROOT / "examples" / "acs_like.csv", design).mean(["AGEP", "AGEP + 1e9"], by="SEX")
    )
    assert_rows(rows[1::2], [{"se": r["se"], "deff": r["deff"]} for r in rows[::2]], rel=1e-6)


def test_a_replicate_with_no_estimate_gives_no_error():
    row = only_row(small(changes={"r1": [0, 0, 6]}).mean("y", where="y < 6"))
    assert (row["estimate"], row["se"]) == (1.5, None)
    assert "replicates" in row["note"]


def test_a_row_of_weight_zero_counts_in_its_replicates():
    survey = small(changes={"w": [3, 3, 0]})
    variance = 2 / 3 * ((24 - 9) ** 2 + (21 - 9) ** 2)
    assert_rows(rows_of(survey.total("y")), [{"estimate": 9, "se": variance**0.5, "n": 2}])
    assert only_row(survey.calibrate({"y": 12}).total("y"))["se"] == 0


@pytest.mark.parametrize(
    ("method", "options", "phrase"),
    [
        ("jackknife", {}, "jk1"),
        ("fay", {}, "rho"),
        ("fay", {"rho": 1}, "below 1"),
        ("brr", {"rho": 0.5}, "fay"),
        ("jkn", {}, "coefficients"),
        ("jkn", {"coefficients": [1, -1]}, "coefficient"),
        ("jkn", {"coefficients": [0, 0]}, "all 0"),
        ("custom", {}, "scale"),
        ("custom", {"scale": 0}, "scale"),
        ("sdr", {"center": "median"}, "center"),
        ("sdr", {"df": -1}, "df"),
        ("sdr", {"multiplier": 0}, "multiplier"),
    ],
)
def test_senseless_arguments_are_refused(method, options, phrase):
    with refused(DesignError, phrase):
        Replicates(r"r\d", method, **options)


@pytest.mark.parametrize(
    ("attempt", "error", "phrase"),
    [
        (lambda: small("r("), DesignError, "regular expression"),
        (lambda: small("r"), DesignError, "whole names"),
        (lambda: small(["r1"]), DesignError, "two replicates"),
        (lambda: small(r"w|r\d").count(), DesignError, "take in the weight"),
        (lambda: small(["r1", "R1"]).count(), DesignError, "more than once"),
        (lambda: small(["r1", "r9"]).count(), QueryError, "r9"),
        (lambda: small(coefficients=[1, 1]), DesignError, "3 replicates but 2"),
        (lambda: small(changes={"r2": [3, None, 3]}).count(), DesignError, "r2 (1)"),
        (lambda: small(changes={"r2": [3, None, 3]}).rake({"y": 20}).count(), DesignError, "r2"),
        (lambda: small(changes={"r2": [3, math.inf, 3]}).count(), DataError, "r2 is infinite"),
        (lambda: small(changes={"w": [2, -2, 2]}).count(), DesignError, "negative"),
        (lambda: small().count(df="domain"), QueryError, "df"),
        (lambda: small().count(df="strata"), QueryError, "df"),
        (lambda: Design(replicates=Replicates("r.", "brr")), DesignError, "give weight"),
        (lambda: Design("w", replicates="r."), DesignError, "Replicates(columns, method)"),
    ],
)
def test_refusals(attempt, error, phrase):
    with refused(error, phrase):
        attempt()


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.mean("y", where="y > 1"),
        lambda s: s.quantile("y"),
        lambda s: s.quantile("y", interval="replicate"),
        lambda s: s.regress("y ~ 1"),
        lambda s: s.table("y"),
        lambda s: s.check(),
        lambda s: s.nonresponse("y > 0").count(),
        lambda s: s.trim(upper=9).count(),
        lambda s: s.calibrate({"y": 30}).total("y"),
        lambda s: s.poststratify("y > 0", {True: 9}).count(),
        lambda s: s.imputed({"z": ["y", "y + 1"]}).total("z"),
    ],
)
def test_replicates_on_another_scale_need_a_multiplier(call):
    halved = {"w": [1, 1, 1]}
    with refused(DesignError, "2 times the weight", "multiplier", "or 1"):
        call(small(changes=halved))
    call(small(changes=halved, multiplier=0.5))
    call(small(changes=halved, multiplier=1))


def test_the_scales_may_differ_by_a_quarter_in_compiled_sql_too(tmp_path):
    pyarrow.csv.write_csv(pa.table(SMALL), path := tmp_path / "small.csv")

    def script(weight, more=""):
        design = rf"weight := '{weight}', replicates := 'r\d', method := 'jk1'{more}"
        return f"SELECT se(count(*)) FROM survey('{path}', {design}) GROUP BY ROLLUP (w)"

    # Every replicate counts 6, so se is √2 times the distance from the weight's count.
    for weight, more, count in [("w - 0.35", "", 4.95), ("w * 2", ", multiplier := 1", 12)]:
        expected = pytest.approx(2**0.5 * abs(6 - count))
        assert run_sql(script(weight, more))[0][0].as_py() == expected
        assert duckdb.sql(compile_sql(script(weight, more))).fetchall()[0][0] == expected
    for weight in ("w - 0.45", "w + 0.7"):
        with refused(DesignError, "multiplier"):
            run_sql(script(weight))
        with refused(duckdb.InvalidInputException, "another scale", "multiplier"):
            duckdb.connect().sql(compile_sql(script(weight))).fetchall()


def test_a_written_design_vouches_for_replicates_whose_totals_stray(tmp_path):
    lopsided = survey_of({"w": [1, 99], "y": [1, 2], "h": [1, 1]}, weight="w", strata="h")
    rows, design = tmp_path / "rows.parquet", tmp_path / "design.toml"
    for survey, multiplier in [
        (small(changes={"w": [1, 1, 1]}, multiplier=1), 1),
        (small(changes={"w": [1, 1, 1]}, multiplier=0.5), None),
        (lopsided.make_replicates("bootstrap", count=3, seed=1), 1),
    ]:
        survey.write(rows, design=design)
        assert Design.load(design).replicates.multiplier == multiplier
        reopened = only_row(Survey(rows, Design.load(design)).total("y"))
        assert reopened["se"] == pytest.approx(only_row(survey.total("y"))["se"])


@pytest.mark.parametrize("names", [["r0", "r1", "r2"], ["r1", "r2", "r4"], ["ra", "rb", "rc"]])
def test_a_pattern_must_be_numbered_from_1(names):
    table = dict(zip(["w", "y", *names], SMALL.values(), strict=True))
    with refused(DesignError, "not numbered from 1 to 3", "as a list"):
        survey_of(table, weight="w", replicates=Replicates("r.", "jk1")).count()
    listed = survey_of(table, weight="w", replicates=Replicates(names, "jk1"))
    assert_rows(rows_of(listed.total("y")), [{"se": (2 / 3 * (6**2 + 3**2 + 9**2)) ** 0.5}])


def test_any_number_in_the_names_may_count_the_replicates():
    table = dict(zip(["w", "y", "v2r01_20", "v2r02_20", "v2r03_20"], SMALL.values(), strict=True))
    assert survey_of(table, weight="w", replicates=Replicates("v2r.*", "jk1")).check().df == 2


def test_check_counts_the_replicates():
    summary = small().check()
    assert (summary.rows, summary.replicates, summary.df, summary.strata) == (3, 3, 2, None)
    assert "3 jk1 replicates r1 to r3" in str(summary)


def test_design_files_keep_replicates(tmp_path):
    options = {"rho": 0.3, "scale": 0.5, "multiplier": 0.5, "center": "mean", "df": 3}
    kept = Design(
        "w / 2", replicates=Replicates(r"rep\d+", "fay", coefficients=[1, 0.5, 1, 0], **options)
    )
    assert Design.load(ROOT / "tests/fixtures/designs/version_1_replicates.toml") == kept
    listed = Replicates(["a", "b"], "fay", rho=0, multiplier="w", df=math.inf)
    for design in (kept, Design("w", cluster="psu", replicates=listed)):
        design.save(tmp_path / "design.toml")
        assert Design.load(tmp_path / "design.toml") == design


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ('[replicates]\ncolumns = "r."', "method"),
        ('[replicates]\ncolumns = "r."\nmethod = "brr"\ncentre = "mean"', "center"),
        ("rho = 0.5", "[replicates]"),
    ],
)
def test_a_faulty_design_file_is_refused(tmp_path, text, phrase):
    (tmp_path / "design.toml").write_text(f'version = 1\nweight = "w"\n{text}\n')
    with refused(DesignError, phrase):
        Design.load(tmp_path / "design.toml")


@pytest.mark.parametrize(
    ("flags", "replicates"),
    [
        ("--replicates 'rep.' --method fay --rho 0.3", Replicates("rep.", "fay", rho=0.3)),
        (
            "--replicates rep1 --replicates rep3 --method jkn --coefficients 0.5,2 --scale 3 "
            "--multiplier 1.1 --center mean",
            Replicates(
                ["rep1", "rep3"], "jkn", coefficients=[1.5, 6], multiplier=1.1, center="mean"
            ),
        ),
    ],
)
def test_the_command_takes_replicates(flags, replicates, capsys):
    path = PUBLIC / "scd_fay.csv"
    assert main(["total", str(path), *shlex.split(f"alive --weight w --format json {flags}")]) == 0
    expected = rows_of(Survey(path, Design("w", replicates=replicates)).total("alive"))
    assert_rows(json.loads(capsys.readouterr().out), expected)


@pytest.mark.parametrize("flags", ["--replicates rep.", "--method brr", "--rho 0.5"])
def test_the_command_refuses_half_a_design(flags, capsys):
    assert main(["count", str(PUBLIC / "scd_fay.csv"), "--weight", "w", *flags.split()]) == 2
    assert "both --replicates and --method" in capsys.readouterr().err
