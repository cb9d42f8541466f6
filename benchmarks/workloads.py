"""What `compare.py` asks of every tool, and at which sizes."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import samples

FULL = 10_000_000
MILLION = 1_000_000
FOUR = ("income", "age", "bmi", "hours")
NHANES = Path(__file__).resolve().parent.parent / "examples" / "nhanes.csv"
NHANES_ROWS = 8591


@dataclass(frozen=True)
class Workload:
    title: str
    statistic: str = "mean"
    variables: tuple[str, ...] = FOUR
    by: str | None = "state"
    weight: str = "w"
    strata: str | None = "stratum"
    cluster: str | None = "psu"
    design: str = "one stage"
    """Or "three stages", "replicates" or "post-stratified"."""
    sample: str = "clustered"
    """The function of `samples.py` that makes its rows."""
    format: str = "parquet"
    path: Path | None = None
    """A real file, in place of made data."""
    rows: int = FULL
    peer_rows: dict[str, int] = field(default_factory=lambda: {"svy": MILLION, "R": MILLION})
    """The size for each peer, chosen so that the whole run takes minutes."""
    cannot: dict[str, str] = field(default_factory=dict)
    """Why a peer can't run it."""

    def size(self, tool: str, most: int) -> int:
        return self.rows if self.path else min(most, self.peer_rows.get(tool, self.rows))

    def job(self, tool: str, rows: int, folder: Path) -> dict[str, Any]:
        """What a worker is told. Its file is made if need be."""
        suffix = "csv" if tool == "R" else self.format  # Base R has no Parquet reader.
        query = getattr(samples, self.sample)(rows)
        path = self.path or samples.saved(query, folder / f"{self.sample}-{rows}.{suffix}")
        extra = {
            "three stages": ["block", "psus", "blocks", "people"],
            "replicates": samples.REPLICATES,
            "post-stratified": ["job"],
        }.get(self.design, [])
        used = [*self.variables, self.by, self.weight, self.strata, self.cluster, *extra]
        return asdict(self) | {
            "path": str(path),
            "columns": [column for column in used if column],
            "job_totals": [rows * (7.0 + job / 4) for job in range(12)],
        }


REPLICATED = Workload(
    "80 replicates, 4 means",
    strata=None,
    cluster=None,
    design="replicates",
    sample="replicated",
    rows=3 * MILLION,
    peer_rows={"svy": 3 * MILLION, "R": 200_000},
)
WORKLOADS = {
    "overall": Workload("4 means", by=None, peer_rows={"svy": FULL, "R": MILLION}),
    "states": Workload("4 means by 50 domains", peer_rows={"svy": FULL, "R": MILLION}),
    "areas": Workload(
        "4 means by 2,000 domains", by="area", peer_rows={"svy": 100_000, "R": 100_000}
    ),
    "shuffled": Workload(
        "Shuffled, with text ids", sample="shuffled", peer_rows={"svy": MILLION, "R": 200_000}
    ),
    "elements": Workload("Rows as units", cluster=None, peer_rows={"svy": 200_000, "R": 200_000}),
    "three-stage": Workload(
        "Three stages",
        by=None,
        design="three stages",
        peer_rows={"R": 200_000},
        cannot={"svy": "has two stages at most"},
    ),
    "csv": Workload(
        "From CSV", format="csv", rows=3 * MILLION, peer_rows={"svy": MILLION, "R": 200_000}
    ),
    "replicates": replace(REPLICATED, title="80 replicates", variables=("income",)),
    "replicates-4": REPLICATED,
    "poststratified": Workload(
        "Post-stratified",
        variables=("income",),
        design="post-stratified",
        peer_rows={"svy": MILLION, "R": 200_000},
    ),
    "proportions": Workload(
        "Proportions", "proportion", ("job",), peer_rows={"svy": 200_000, "R": 200_000}
    ),
    "medians": Workload("Medians", "median", ("income",)),
    "nhanes": Workload(
        "One small call (NHANES)",
        variables=("HI_CHOL",),
        by="race",
        weight="WTMEC2YR",
        strata="SDMVSTRA",
        cluster="SDMVPSU",
        format="csv",
        path=NHANES,
        rows=NHANES_ROWS,
    ),
}
