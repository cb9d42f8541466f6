"""The workloads in sqlsurvey, with its defaults: every check, and design effects."""

from typing import Any

from serving import BOUNDS, Job, Row, plain_term, serve

from sqlsurvey import Design, Replicates, Stage, Survey

RESPONSES = {"linear": "income", "logistic": "income > 40000", "cox": "Surv(days, died)"}
OPEN: dict[str, Survey] = {}


def design_of(job: Job) -> Design:
    if job["design"] == "replicates":
        replicates = Replicates(r"w\d+", "sdr", center=job.get("center", "estimate"))
        return Design(weight="w", replicates=replicates)
    if job["design"] == "three stages":
        stages = [
            Stage(strata="stratum", cluster="psu", population="psus"),
            Stage(cluster="block", population="blocks"),
            Stage(population="people"),
        ]
        return Design(weight="w", stages=stages)
    return Design(weight=job["weight"], strata=job["strata"], cluster=job["cluster"])


def work(job: Job) -> Any:
    if job["further"]:
        if job["path"] not in OPEN:
            OPEN[job["path"]] = Survey(job["path"], design_of(job), progress=False)
        where = f"RIAGENDR < {next(BOUNDS)}"
        return OPEN[job["path"]].mean(job["variables"], by=job["by"], where=where).to_arrow()
    with Survey(job["path"], design_of(job), progress=False) as survey:
        if job["design"] == "post-stratified":
            survey = survey.poststratify("job", dict(enumerate(job["job_totals"])))
        if job["design"] == "bootstrap":
            survey = survey.make_replicates("bootstrap", count=200, seed=1)
        if job["controls"]:
            totals = dict(zip(job["controls"], job["control_totals"], strict=True))
            survey = survey.calibrate(totals, method=job["distance"])
        return estimates(survey, job).to_arrow()


def estimates(survey: Survey, job: Job) -> Any:
    if job["predictors"]:
        response = job["variables"][0]
        if len(job["variables"]) > 1:
            response, survey = "score", survey.imputed({"score": job["variables"]})
        formula = f"{response} ~ {' + '.join(job['predictors'])}"
        return survey.regress(formula, family=job["statistic"])
    if job["statistic"] in RESPONSES:
        formula = f"{RESPONSES[job['statistic']]} ~ age + bmi + hours + C(job)"
        return survey.regress(formula, family=job["statistic"])
    if job["statistic"] == "survival":
        return survey.survival(*job["variables"], times=job["times"])
    if job["statistic"] == "table":
        return survey.table(job["variables"], groups=job["groups"])
    method = getattr(survey, job["statistic"].replace("median", "quantile"))
    return method(job["variables"], by=job["by"], df=job.get("df", "design"))


def rows_of(job: Job, table: Any) -> list[Row]:
    return [(*key_of(job, row), row["estimate"], row["se"]) for row in table.to_pylist()]


def key_of(job: Job, row: dict[str, Any]) -> tuple[Any, str, Any]:
    if job["statistic"] in RESPONSES:
        return None, plain_term(row["term"]), None
    if job["statistic"] == "table":
        return row["group"], row["variable"], row["breakdown"]
    return row.get(job["by"]), row["variable"], row.get("level", row.get("time"))


if __name__ == "__main__":
    # The package imports its parts at the first call, and no tool's imports are timed.
    with Survey("SELECT range AS x, range % 3 AS y FROM range(9)", Design(weight=2)) as first:
        first.mean("y")
        first.regress("y ~ x")
    serve(["sqlsurvey", "duckdb"], work, rows_of)
