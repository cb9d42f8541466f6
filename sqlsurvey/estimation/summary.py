"""Check a design against its data, and describe both."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

from sqlsurvey.basics.matching import spelling
from sqlsurvey.core.dataset import Dataset, Scope
from sqlsurvey.core.options import Settings
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.stages import ids_of
from sqlsurvey.core.statistic import Plan
from sqlsurvey.data.rows.names import Input
from sqlsurvey.design.values import Design, Stage, counted_stages, with_replacement
from sqlsurvey.estimation.run import Run
from sqlsurvey.report.characters import cells, printable, wrap
from sqlsurvey.variance.support import replicate_df
from sqlsurvey.weighting.calibration import Calibration

_MOST_TARGETS = 40


class TargetSummary(NamedTuple):
    name: str
    target: float
    reached: float


class FlowStage(NamedTuple):
    condition: str
    rows: int


@dataclass(frozen=True)
class StepSummary:
    """One weighting step. Its factors are those of the rows that keep a weight."""

    description: str
    least_factor: float
    greatest_factor: float
    kish: float
    """Kish's design effect after the step."""
    targets: tuple[TargetSummary, ...] = ()
    """The name and the target of each known total or share, and the final weights' estimate."""


@dataclass(frozen=True, repr=False)
class Summary:
    """The findings of `Survey.check`, which print as a report."""

    rows: int
    """Rows in the design, with those of weight 0 but not those with no weight."""
    strata: int | None
    """First-stage strata. None with given replicates, as is `clusters`."""
    clusters: int | None
    """First-stage units: rows, if the stage has no cluster."""
    df: float
    singletons: int
    """First-stage strata with one unit, which was not certain to be drawn."""
    weighted_n: float
    zero_weights: int
    least_weight: float
    """The least weight other than 0."""
    greatest_weight: float
    kish: float
    """The design effect of unequal weights alone: 1 + their squared coefficient of variation."""
    replicates: int
    least_factor: float | None
    """The least ratio of a final weight to its design weight. None without weighting steps."""
    greatest_factor: float | None
    design: str
    reading: str
    """How the source was read."""
    steps: tuple[StepSummary, ...] = ()
    flow: tuple[FlowStage, ...] = ()
    """Each condition of `subset`, with the rows that are left after it."""

    @property
    def effective_n(self) -> float:
        """Kish's effective n: the size of an equally weighted sample that is as precise."""
        return (self.rows - self.zero_weights) / self.kish

    @property
    def margin_of_error(self) -> float | None:
        """At 95%, for a share of one half. None with clusters or replicates."""
        has_units = self.replicates or self.clusters != self.rows
        return None if has_units else NormalDist().inv_cdf(0.975) * (0.25 / self.effective_n) ** 0.5

    def __repr__(self) -> str:
        lines = {
            "Source": self.reading,
            "Design": self.design,
            "Rows": f"{self.rows:,}"
            + (f" ({self.zero_weights:,} with weight 0)" if self.zero_weights else ""),
            **({"Replicates": f"{self.replicates:,}"} if self.replicates else {}),
            **(
                {}
                if self.strata is None
                else {
                    "Strata": f"{self.strata:,}",
                    "First-stage units": f"{self.clusters:,}",
                    "Strata with one unit": f"{self.singletons:,}",
                }
            ),
            "Degrees of freedom": f"{self.df:,.10g}",
            "Sum of weights": _figure(self.weighted_n),
            "Weights": f"{_figure(self.least_weight)} to {_figure(self.greatest_weight)}",
            "Kish's effect": f"{self.kish:.2f}",
            "Effective n": f"{self.effective_n:,.0f}",
        }
        if self.margin_of_error is not None:
            lines["Margin of error"] = (
                f"{100 * self.margin_of_error:.1f} points, for a share of 50%"
            )
        if self.least_factor is not None:
            lines["Adjustment factors"] = f"{self.least_factor:.4g} to {self.greatest_factor:.4g}"
        for number, step in enumerate(self.steps, 1):
            lines[f"Step {number}"] = (
                f"{step.description}\nfactors {step.least_factor:.4g} to "
                f"{step.greatest_factor:.4g}, then Kish's effect {step.kish:.2f}"
            )
            for name, target, reached in step.targets[:_MOST_TARGETS]:
                lines[f"Step {number}"] += (
                    f"\n{name}: target {_figure(target)}, reached {_figure(reached)}"
                )
            if (more := len(step.targets) - _MOST_TARGETS) > 0:
                lines[f"Step {number}"] += f"\nand {more:,} more targets"
        said = [
            f"{'' if number else name:<22}{line}"
            for name, text in lines.items()
            for number, line in enumerate(
                part for whole in text.split("\n") for part in wrap(printable(whole), 58)
            )
        ]
        return "\n".join([*said, *self._flow_lines()])

    def _flow_lines(self) -> list[str]:
        """The flow of exclusions: each condition, the rows that fail it, and the rows left."""
        if not self.flow:
            return []
        rows = [("Flow of rows", "Excluded", "Left"), ("In the design", "", f"{self.rows:,}")]
        for (_, before), (name, left) in pairwise([("", self.rows), *self.flow]):
            *first, last = wrap(printable(name), 50) or [""]
            rows += [*((line, "", "") for line in first), (last, f"{before - left:,}", f"{left:,}")]
        width, size = max(cells(row[0]) for row in rows), max(len(rows[1][2]), 8) + 2
        lines = (f"{a}{' ' * (width - cells(a))}{b:>{size}}{c:>{size}}" for a, b, c in rows)
        return ["", *map(str.rstrip, lines)]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.6g}"


def summarize(dataset: Dataset) -> Summary:
    """Run every check of the design. With imputations, the figures are those of the first."""
    first, *others = dataset.copies()
    for copy in others:
        with copy.engine.session() as session:
            Scanner(session, copy).check()
    remarks = ["the figures below are those of the first imputation"] if others else []
    return _summarize(first, "\n".join([*describe(dataset), *remarks]))


def _summarize(dataset: Dataset, design: str) -> Summary:
    with Run.open(dataset, Plan(dataset.scope(Scope()), Settings(), [])) as run:
        scanner = run.scanner
        scanner.check()
        _ = run.method  # This checks the joint probabilities.
        weights, counts = scanner.weights, scanner.design
        [found] = scanner.session.records(
            "core/design/weight_range",
            steps=scanner.rows().steps,
            weights=weights.through_steps,
            still_in=weights.still_in,
        )
        flow = _flow(scanner)
        whole = Scanner(scanner.session, dataset) if scanner.where else scanner
        targets = [s.reached(whole) if isinstance(s, Calibration) else [] for s in dataset.steps]
    replicates, count, last = dataset.design.replicates, len(dataset.replicates), len(dataset.steps)
    kish = [
        found[f"n_{n}"] * found[f"squares_{n}"] / found[f"total_{n}"] ** 2 for n in range(last + 1)
    ]
    steps = tuple(
        StepSummary(
            step.description,
            found[f"least_factor_{n}"],
            found[f"greatest_factor_{n}"],
            kish[n],
            tuple(map(TargetSummary._make, targets[n - 1])),
        )
        for n, step in enumerate(dataset.steps, 1)
    )
    first = None if replicates else counts.stages[0]
    return Summary(
        rows=counts.rows,
        strata=first.count if first else None,
        clusters=first.units if first else None,
        df=replicate_df(replicates, count) if replicates else counts.stages[0].df,
        singletons=first.singletons if first else 0,
        weighted_n=found[f"total_{last}"],
        zero_weights=counts.rows - found[f"n_{last}"],
        least_weight=found["least"],
        greatest_weight=found["greatest"],
        kish=kish[-1],
        replicates=count,
        least_factor=found["least_factor"] if dataset.steps else None,
        greatest_factor=found["greatest_factor"] if dataset.steps else None,
        design=design,
        reading="\n".join([dataset.relation.name, *dataset.relation.reading]),
        steps=steps,
        flow=flow,
    )


def _flow(scanner: Scanner) -> tuple[FlowStage, ...]:
    if not (conditions := scanner.where):
        return ()
    rows, tests = scanner.rows(), {}
    met = Input("TRUE", computed=True, kind="boolean", is_native=True)
    for given in rows.where:
        # A condition may fail on the rows that an earlier one has left out.
        sql = f"CASE WHEN {met.sql} THEN {rows.reader.sql(given)} END"
        met = replace(met, sql=sql, sources=(*met.sources, *given.sources))
        alias = rows.add("met", met)
        tests[alias] = alias
    among = " AND ".join(
        f"{a} IS NOT NULL" for a in (scanner.weights.design, *ids_of(scanner.stages))
    )
    [found] = scanner.session.records(
        "data/rows/offenders", steps=rows.steps, tests=tests, among=among
    )
    return tuple(map(FlowStage, (column.name for column in conditions), found.values()))


def describe(dataset: Dataset) -> list[str]:
    """A design and any adjustment, in a few lines."""
    adjusted = [step.description for step in dataset.steps]
    if dataset.imputations:
        first, *_, last = (one.name for one in dataset.imputations)
        pooled = f"pooled over {len(dataset.imputations)} imputations, {first} to {last}"
        if dataset.sampling_variances == 1:
            pooled += ", with the first's sampling variance"
        adjusted.append(pooled)
    if replicates := dataset.design.replicates:
        first, *_, last = (column.name for column in dataset.replicates)
        given = {
            "rho": replicates.rho,
            "scale": replicates.scale,
            "multiplier": replicates.multiplier,
        }
        parts = [
            _weight(dataset.design),
            f"{len(dataset.replicates)} {replicates.method} replicates {first} to {last}",
            *(f"{name} {spelling(value)}" for name, value in given.items() if value is not None),
        ]
        if replicates.center == "mean":
            parts.append("about their mean")
        return [", ".join(parts), *adjusted]
    made = [dataset.generated_replicates.description] if dataset.generated_replicates else []
    return [*_staged(dataset.design), *dataset.remarks, *made, *adjusted]


def _weight(design: Design) -> str:
    weight = "weights from the stages" if design.weight is None else f"weight {design.weight}"
    return f"{weight}, negative weights kept" if design.negative_weights == "keep" else weight


def _staged(design: Design) -> list[str]:
    """One line, or one for the weight and one for each stage."""
    weight = _weight(design)
    stages = [_stage(stage) for stage in counted_stages(design)]
    if len(stages) < len(design.stages):
        stages[-1] += ", so later stages are ignored"
    if design.singleton in ("center", "average"):
        stages[0] += f", singleton {design.singleton}"
    if len(stages) == 1:
        return [f"{weight}, {stages[0]}"]
    return [weight, *(f"stage {number}: {text}" for number, text in enumerate(stages, 1))]


def _stage(stage: Stage) -> str:
    parts = {
        "strata": " × ".join(stage.strata),
        "cluster": " × ".join(stage.cluster),
        "population": stage.population,
        "rate": stage.rate,
        "probability": stage.probability,
        "variance": stage.variance,
    }
    said = [f"{name} {spelling(value)}" for name, value in parts.items() if value]
    return ", ".join(said + ["with replacement"] * with_replacement(stage))


def heading(dataset: Dataset, plan: Plan) -> tuple[str, ...]:
    """The lines above a table of estimates."""
    first, *rest = describe(dataset)
    lines = [f"Design: {first}", *(line[0].upper() + line[1:] for line in rest)]
    lines += plan.remarks
    if plan.scope.where:
        names = [column.name for column in plan.scope.where]
        has_words = any(re.search(r"(?i)\s(and|or)\s", name) for name in names)
        lines.append(f"Where: {('; ' if has_words else ' and ').join(names)}")
    return tuple(lines)
