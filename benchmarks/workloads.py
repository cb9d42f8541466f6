"""What `compare.py` asks of every tool, and at which sizes."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import samples
from agreement import TOLERANCE

FULL = 10_000_000
MILLION = 1_000_000
FOUR = ("income", "age", "bmi", "hours")
PEERS = ("svy", "R")


@dataclass(frozen=True)
class Workload:
    title: str
    peer_rows: dict[str, int]
    """The peers that run it, each at a size that takes it a few seconds."""
    statistic: str = "mean"
    """Or "proportion", "median", "gini", "table", "total", "survival" or a model's family."""
    variables: tuple[str, ...] = FOUR
    by: str | None = "state"
    groups: tuple[str, ...] = ()
    """A table's breakdowns, or a model's categorical terms."""
    predictors: tuple[str, ...] = ()
    """If given, a model's terms. Its response is then the variable, or several plausible values."""
    times: tuple[int, ...] = ()
    """Those at which a survival curve is read."""
    controls: tuple[str, ...] = ()
    """Numeric columns to whose totals the weights are calibrated."""
    distance: str = "raking"
    """The calibration's: this or "linear"."""
    replicates: int = 80
    weight: str = "w"
    strata: str | None = "stratum"
    cluster: str | None = "psu"
    design: str = "one stage"
    """Or "three stages", "replicates", "post-stratified" or "bootstrap"."""
    sample: str = "clustered"
    """The function of `samples.py` that makes its rows."""
    format: str = "parquet"
    rows: int = FULL
    further: bool = False
    """Whether the survey stays open, and each run is one more call, with a filter of its own."""
    conventions: dict[str, dict[str, str]] = field(default_factory=dict)
    """Where a peer's standard errors follow another convention, how sqlsurvey matches it."""
    tolerances: tuple[float, float] = (TOLERANCE, TOLERANCE)
    """How far a peer's estimates and standard errors may lie from sqlsurvey's, relatively."""

    def runs_in(self, tool: str) -> bool:
        return tool not in PEERS or tool in self.peer_rows

    def size(self, tool: str, most: int) -> int:
        if self.sample == "nhanes":
            return self.rows
        return min(most, self.peer_rows.get(tool, self.rows))

    def job(self, tool: str, rows: int, folder: Path) -> dict[str, Any]:
        """What a worker is told. Its file is made if need be."""
        suffix = "csv" if tool == "R" else self.format  # Base R has no Parquet reader.
        query = getattr(samples, self.sample)(rows)
        path = samples.saved(query, folder / f"{self.sample}-{rows}.{suffix}")
        extra = {
            "three stages": ["block", "psus", "blocks", "people"],
            "replicates": samples.REPLICATES[: self.replicates],
            "post-stratified": ["job"],
        }.get(self.design, [])
        used = [*self.variables, self.by, *self.groups, self.weight, self.strata, self.cluster]
        used += [*self.predictors, *self.controls, *extra, "RIAGENDR" if self.further else None]
        return asdict(self) | {
            "path": str(path),
            "columns": [column for column in used if column],
            "job_totals": [rows * (7.0 + job / 4) for job in range(12)],
            # Each is within 3% of the expected total: weights average 100, and shares 1/50.
            "control_totals": [rows * (1.94 + n % 7 / 50) for n in range(len(self.controls))],
        }


def both(rows: int) -> dict[str, int]:
    return dict.fromkeys(PEERS, rows)


def replicated(workload: Workload, title: str, peer_rows: dict[str, int], **more: Any) -> Workload:
    """The same call, on a file with 80 replicate weights."""
    design: dict[str, Any] = {"design": "replicates", "strata": None, "cluster": None}
    file: dict[str, Any] = {"sample": "replicated", "rows": 3 * MILLION}
    return replace(workload, title=title, peer_rows=peer_rows, **design, **file, **more)


STATES = Workload("4 means by 50 domains", {"svy": FULL, "R": 100_000})
LINEAR = Workload(
    "Linear model", {"svy": MILLION, "R": 100_000}, "linear", by=None, groups=("job",)
)
# The peers stop iterating by their own rules, which leave the last digits unsettled.
LOGISTIC = replace(LINEAR, title="Logistic model", statistic="logistic", tolerances=(1e-5, 1e-5))
NHANES = Workload(
    "One small call (NHANES)",
    both(samples.NHANES_ROWS),
    variables=("HI_CHOL",),
    by="race",
    weight="WTMEC2YR",
    strata="SDMVSTRA",
    cluster="SDMVPSU",
    sample="nhanes",
    format="csv",
    rows=samples.NHANES_ROWS,
)
ABOUT_THEIR_MEAN = {"svy": {"center": "mean"}}
EVERYDAY = {
    "overall": Workload("4 means", {"svy": FULL, "R": MILLION}, by=None),
    "states": STATES,
    "areas": Workload("4 means by 2,000 domains", both(40_000), by="area"),
    "shuffled": Workload(
        "Shuffled, with text ids", {"svy": MILLION, "R": 100_000}, sample="shuffled"
    ),
    "elements": Workload("Rows as units", both(100_000), cluster=None),
    "three-stage": Workload("Three stages", {"R": 100_000}, by=None, design="three stages"),
    "csv": Workload("From CSV", {"svy": MILLION, "R": 100_000}, format="csv", rows=3 * MILLION),
    "replicates": replicated(
        STATES, "80 replicates", {"svy": 3 * MILLION, "R": 100_000}, variables=("income",)
    ),
    "replicates-4": replicated(
        STATES, "80 replicates, 4 means", {"svy": 3 * MILLION, "R": 100_000}
    ),
    "poststratified": Workload(
        "Post-stratified",
        {"svy": MILLION, "R": 100_000},
        variables=("income",),
        design="post-stratified",
    ),
    "proportions": Workload("Proportions", both(200_000), "proportion", ("job",)),
    "medians": Workload(
        "Medians",
        {"svy": MILLION, "R": 200_000},
        "median",
        ("income",),
        conventions={peer: {"df": "domain"} for peer in PEERS},
    ),
    "linear": LINEAR,
    "logistic": LOGISTIC,
    "linear-replicates": replicated(
        LINEAR,
        "Linear model, 80 replicates",
        {"svy": MILLION, "R": 20_000},
        conventions=ABOUT_THEIR_MEAN,
    ),
    "logistic-replicates": replicated(
        LOGISTIC,
        "Logistic model, 80 replicates",
        {"svy": MILLION, "R": 20_000},
        conventions=ABOUT_THEIR_MEAN,
    ),
    "table": Workload(
        "Table of stacked breakdowns",
        {"svy": MILLION, "R": 100_000},
        "table",
        by=None,
        groups=("state", "job"),
    ),
    "bootstrap": Workload(
        "Making 200 bootstrap replicates",
        {"svy": MILLION, "R": 40_000},
        variables=("income",),
        design="bootstrap",
        # Each tool draws its own, so two standard errors differ by about 7%.
        tolerances=(TOLERANCE, 0.3),
    ),
    "cox": replace(
        LOGISTIC,
        title="Cox model",
        peer_rows={"R": 100_000},
        statistic="cox",
        variables=("days", "died", "age", "bmi", "hours"),
        sample="followed",
    ),
    "survival": Workload(
        "Survival curve",
        {"R": 3000},  # Its memory grows with the square of the rows.
        "survival",
        ("days", "died"),
        by=None,
        times=tuple(range(365, 3000, 365)),
        sample="followed",
        # With standard errors, R gives exp(−cumulative hazard) in place of the product limit.
        tolerances=(1e-3, 1e-2),
    ),
    "gini": Workload("Gini coefficients", {}, "gini", ("income",)),
    "nhanes": NHANES,
    "small": replace(NHANES, title="A further call on open NHANES", format="parquet", further=True),
}

WIDE_MODEL = Workload(
    "Logistic model of 30 numbers, 80 replicates",
    both(20_000),
    "logistic",
    ("y",),
    by=None,
    predictors=samples.numbered("x", 30),
    strata=None,
    cluster=None,
    design="replicates",
    sample="assessment",
    rows=20_000,
    conventions=ABOUT_THEIR_MEAN,
    tolerances=LOGISTIC.tolerances,
)
RAKING = replace(
    WIDE_MODEL,
    title="Raking to 50 numeric totals, 40 replicates",
    peer_rows={"R": 15_000},  # svy rakes only to categories.
    statistic="total",
    predictors=(),
    controls=samples.numbered("x", 50),
    replicates=40,
    sample="shares",
    rows=15_000,
    conventions={},
)
REFITS = {
    "wide-logistic": WIDE_MODEL,
    "plausible-values": replace(
        WIDE_MODEL,
        title="Linear model of 10 plausible values, 80 replicates",
        statistic="linear",
        variables=samples.numbered("pv", 10),
        predictors=samples.numbered("x", 10),
        tolerances=LINEAR.tolerances,
    ),
    "raking": RAKING,
    "calibration": replace(
        RAKING,
        title="Linear calibration to the same totals",
        peer_rows=both(RAKING.rows),
        distance="linear",
        tolerances=LINEAR.tolerances,
    ),
}
TABLES = {"compare": EVERYDAY, "refits": REFITS}
"""The workloads of each table in the docs."""
WORKLOADS = EVERYDAY | REFITS
