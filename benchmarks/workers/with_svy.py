"""The workloads in svy. Polars reads only the columns needed, and variables go in as one list."""

from typing import Any

import numpy as np
import polars as pl
import svy
from serving import BOUNDS, Job, Row, plain_term, serve

FAMILIES = {"linear": "gaussian", "logistic": "binomial"}
OPEN: dict[str, tuple[Any, bool]] = {}


def opened(job: Job) -> tuple[Any, bool]:
    """The sample, and whether it has missing values."""
    if job["format"] == "csv":
        data = pl.read_csv(job["path"], columns=job["columns"])
    else:
        data = pl.read_parquet(job["path"], columns=job["columns"])
    if job["statistic"] == "logistic" and not job["predictors"]:
        data = data.with_columns((pl.col("income") > 40000).cast(pl.Float64))
    if job["design"] == "replicates":
        design = svy.Design(wgt="w", rep_wgts=svy.SdrWgts(prefix="w", n_reps=job["replicates"]))
    else:
        design = svy.Design(wgt=job["weight"], stratum=job["strata"], psu=job["cluster"])
    sample = svy.Sample(data, design)
    if job["design"] == "post-stratified":
        sample = sample.weighting.poststratify(dict(enumerate(job["job_totals"])), cells="job")
    if job["design"] == "bootstrap":
        sample = sample.weighting.create_bs_wgts(200, rstate=1)
    if job["controls"]:
        totals = dict(zip(job["controls"], job["control_totals"], strict=True))
        sample = sample.weighting.calibrate(controls=totals)
    return sample, any(data.null_count().row(0))


def work(job: Job) -> Any:
    if job["further"] and job["path"] not in OPEN:
        OPEN[job["path"]] = opened(job)
    sample, gaps = OPEN[job["path"]] if job["further"] else opened(job)
    replicated = job["design"] in ("replicates", "bootstrap")
    options = {"drop_nulls": gaps, "method": "replication" if replicated else None}
    if job["statistic"] in FAMILIES:
        terms = job["predictors"] or ["age", "bmi", "hours", svy.Cat("job")]
        responses = job["variables"] if job["predictors"] else ["income"]
        family = FAMILIES[job["statistic"]]
        return [sample.glm.fit(y, x=terms, family=family, **options).coefs for y in responses]
    if replicated:
        options["variance_center"] = "estimate"
    if job["further"]:
        options["where"] = pl.col("RIAGENDR") < next(BOUNDS)
    name = {"proportion": "prop", "table": "mean"}.get(job["statistic"], job["statistic"])
    method = getattr(sample.estimation, name)
    return {by: method(job["variables"], by=by, **options) for by in (job["by"], *job["groups"])}


def pooled(rows: tuple[Any, ...]) -> tuple[float, float]:
    """A coefficient and its standard error by Rubin's rules, which svy lacks."""
    estimates, errors = np.array([(row.est, row.se) for row in rows]).T
    between = (1 + 1 / len(rows)) * estimates.var(ddof=1) if len(rows) > 1 else 0
    return estimates.mean(), np.sqrt((errors**2).mean() + between)


def rows_of(job: Job, found: Any) -> list[Row]:
    if job["statistic"] in FAMILIES:
        return [(None, plain_term(r[0].term), None, *pooled(r)) for r in zip(*found, strict=True)]
    stacked = job["statistic"] == "table"
    return [
        (
            row.by_level[0] if by else None,
            name,
            (by or "Total") if stacked else row.y_level,
            row.est,
            row.se,
        )
        for by, results in found.items()
        for name, result in zip(job["variables"], results, strict=True)
        for row in result.estimates
    ]


if __name__ == "__main__":
    # The package imports some parts at the first call, and no tool's imports are timed.
    tiny = pl.DataFrame({"w": [1.0, 2, 3, 4], "x": [1.0, 2, 3, 5], "y": [2.0, 1, 4, 3]})
    first = svy.Sample(tiny, svy.Design(wgt="w"))
    first.estimation.mean("y")
    first.glm.fit("y", x=["x"])
    serve(["svy", "polars"], work, rows_of)
