"""Measure how alike the rows of a cluster are."""

from sqlsurvey.core.dataset import Dataset, Scope
from sqlsurvey.core.options import Settings
from sqlsurvey.core.passes import run_together
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.statistic import Plan
from sqlsurvey.data.rows.columns import Column, one_column
from sqlsurvey.errors import DesignError
from sqlsurvey.estimation.run import Run
from sqlsurvey.estimation.weighted_twice import WeightedTwice
from sqlsurvey.statistics.icc import icc


def intracluster_correlation(dataset: Dataset, variable: object) -> float:
    y, stage = one_column("variable", variable), dataset.design.stages[0]
    if not stage.cluster:
        raise DesignError("icc is the correlation within clusters, but the design has no cluster.")
    WeightedTwice(dataset).check_column(y)
    ids = [Column(name) for name in (*stage.strata, *stage.cluster)]
    found = []
    for copy in dataset.copies():
        with copy.engine.session() as session:
            run = Run(Scanner(session, copy, (), [y], ids), Plan(Scope(), Settings(), []))
            found += run_together([icc(run.samples[0], y, ids)])
    return sum(found) / len(found)
