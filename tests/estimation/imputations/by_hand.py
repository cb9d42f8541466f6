"""A sample with three imputations, and Rubin's rules worked on separate calls in NumPy."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats
from support import rows_of

from sqlsurvey import Design, Survey

M, N, DF = 3, 120, 12
DESIGN = Design("w", strata="h", cluster="psu")


def _columns():
    random = np.random.default_rng(18)
    x = random.normal(size=N)
    fixed = {
        "h": np.arange(N) // 10,
        "psu": np.arange(N) % 2,
        "w": random.uniform(5, 15, N),
        "x": x,
        "g": random.choice(["u", "v"], N),
    }
    y, k = 50 + 4 * x + random.normal(0, 5, N), random.integers(1, 4, N)
    imputed = []
    # The first imputation lacks the level b of `rare`, and the last lacks c and has d.
    for levels in ("ace", "abce", "abde"):
        redrawn = random.random(N) < 0.3
        imputed.append(
            {
                "y": y + redrawn * random.normal(0, 4, N),
                "k": np.where(redrawn, random.integers(1, 4, N), k),
                "rare": random.choice(list(levels), N),
            }
        )
    return fixed, imputed


FIXED, IMPUTED = _columns()
TABLES = [pa.table(FIXED | own) for own in IMPUTED]
WIDE = pa.table(FIXED | {f"{n}{m}": c for m, own in enumerate(IMPUTED, 1) for n, c in own.items()})
LONG = pa.concat_tables(t.append_column("m", pa.repeat(m, N)) for m, t in enumerate(TABLES, 1))
NAMES = {"y": r"y\d", "k": ["k1", "k2", "k3"], "rare": r"rare\d"}
SEPARATE = [Survey(table, DESIGN, threads=1) for table in TABLES]
COLUMNS = Survey(WIDE, DESIGN, threads=1).imputed(NAMES)
STACKED = Survey(LONG, DESIGN, threads=1).imputed(stacked="m")


def rubin(estimates, variances, d=DF):
    """The pooled figures of one row."""
    between = (1 + 1 / M) * np.var(estimates, ddof=1)
    total, estimate = np.mean(variances) + between, np.mean(estimates)
    share = between / total if total else 0
    df = d if share < 1e-20 else 1 / (share**2 / (M - 1) + (d + 3) / (d * (d + 1) * (1 - share)))
    return {"estimate": estimate, "se": np.sqrt(total), "df": df}


def d1(estimates, covariances, d=DF):
    """Li, Raghunathan and Rubin's test on d design df, given imputations by hypotheses."""
    mean, inverse = np.mean(estimates, axis=0), np.linalg.inv(np.mean(covariances, axis=0))
    k = len(mean)
    r = (1 + 1 / M) * np.trace(np.atleast_2d(np.cov(np.transpose(estimates))) @ inverse) / k
    statistic = mean @ inverse @ mean / (k * (1 + r)) * (d - k + 1) / d
    df2 = (1 + r) ** 2 / (r**2 / (k * (M - 1)) + 1 / (d - k + 1))
    if k == 1:
        df2 = rubin(np.ravel(estimates), np.ravel(covariances), d)["df"]
    return {"statistic": statistic, "df1": k, "df2": df2, "p": stats.f.sf(statistic, k, df2)}


def values(result):
    return np.array([row["estimate"] for row in rows_of(result)])


def keyed(result):
    """A result's rows, by all that comes before `estimate`."""
    return {tuple(row.values())[: list(row).index("estimate")]: row for row in rows_of(result)}


def assert_pooled(call, survey=COLUMNS, lacking=None, sampled=M):
    """A call pools the separate calls, in which `lacking` stands for an absent row."""
    result, separate = call(survey), [keyed(call(one)) for one in SEPARATE]
    found = keyed(result)
    assert len(found) == len(result) > 0
    assert found.keys() == set().union(*separate)
    for key, row in found.items():
        each = [rows.get(key) for rows in separate]
        estimates = [one["estimate"] if one else lacking for one in each]
        if None in estimates:
            assert (row["estimate"], row["se"]) == (None, None)
            assert row["note"]
            continue
        variances = [(one["se"] or 0) ** 2 if one else 0 for one in each[:sampled]]
        d = np.mean([one["df"] for one in each if one and one["n"]])
        expected = rubin(estimates, variances, d)
        assert {name: row[name] for name in expected} == pytest.approx(expected), key
    return result
