"""Nonresponse as a weighting step: in each class, respondents take on the others' weight.

A respondent's weight is multiplied by a, the class's weight over its respondents' weight. A score
u becomes ū + r·a·(u − ū), where r is 1 for a respondent and ū is the respondents' mean of u.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, ints, quotient
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.replicate_terms import ByReplicate, ReplicateWeights
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import Matrix, Scores
from sqlsurvey.core.streamed_products import Classes
from sqlsurvey.core.terms import Alias, Expression, Term, product
from sqlsurvey.core.weight_step import AdjustedScores, Response, WeightStep
from sqlsurvey.data.rows.columns import Column, columns, one_column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import DesignError, counted
from sqlsurvey.weighting import classes
from sqlsurvey.weighting.respondent_resampling import (
    RespondentResampling,
    reaching_probability,
    respondent_resampling,
)


@dataclass(frozen=True, eq=False)
class Nonresponse(WeightStep):
    responded: Column
    by: tuple[Column, ...]
    categories: pa.Table
    factors: Floats
    """a, as weights by classes."""
    resampling: RespondentResampling | None = None

    @property
    def columns(self) -> list[Column]:
        return [self.responded, *self.by, *(self.resampling.order if self.resampling else ())]

    @property
    def controls(self) -> tuple[Term, ...]:
        """The weights before and after this step."""
        return tuple(map(classes.weight_after, (self.number - 1, self.number)))

    def add_weight(self, rows: Rows, before: str, after: str) -> None:
        keys, responded = classes.read_classes(rows, self.by), _read_response(rows, self.responded)
        rows.then(
            f"responding_{self.number}",
            "weighting/adjusted",
            verb="adjusted for nonresponse",
            step=self.number,
            given=classes.put_classes(rows, keys, self.categories, {"a": self.factors[0]}),
            keys=keys,
            before=before,
            after=after,
            factor=f"CASE WHEN {responded} THEN given.a END",
            adjusted=responded,
            profile="given.profile",
            further={},
        )

    def prepare_replicates(self, rows: Rows) -> None:
        if self.resampling:
            self.resampling.prepare(rows)

    def replicated(self, before: ReplicateWeights) -> ReplicateWeights:
        a = ByReplicate("a", Alias(f"class_{self.number}"), self.factors[1:], otherwise=0)
        draw = self.resampling.factor if self.resampling else 1
        weight = product(before.weight, product(a, draw))
        return ReplicateWeights(weight, product(before.base_factor, draw))

    def scores(self, scores: Scores, scan: Scan) -> AdjustedScores:
        before, after = (classes.class_totals(t, scan, self.grouping) for t in self.controls)
        sums = classes.class_sums(scores, scan, self.grouping)
        means = Matrix(sums * quotient(1, after.values, 0))
        residuals = scores + Scores(scores.size, {after: -means})
        return AdjustedScores(residuals + Scores(scores.size, {before: means}), None, residuals)

    @cached_property
    def grouping(self) -> classes.StepClasses:
        return classes.StepClasses(self.keys, np.arange(self.factors.shape[1]))


def adjust_for_nonresponse(dataset: Dataset, responded: object, by: object) -> Dataset:
    dataset.refuse_subpopulation("A weighting step")
    response, given = one_column("responded", responded), columns("by", by, least=0)
    with dataset.engine.session() as session:
        scanner = Scanner(session, dataset, (), [response], given)
        scanner.check()
        table, sampled, responding = _class_sums(scanner, response, given)
        step = Nonresponse(
            len(dataset.steps) + 1,
            f"adjusted for nonresponse ({response.name}){classes.within(given)}",
            (sampled[0].sum(), sampled[0].sum()),
            response,
            given,
            table.select(range(len(given))),
            quotient(sampled, responding, 0),
            drops_rows=True,
        )
        if (sampled[0] != responding[0]).any():
            step = _with_response(scanner, step, floats(table["respondents"]), sampled)
    return replace(dataset, steps=(*dataset.steps, step))


def _class_sums(
    scanner: Scanner, response: Column, by: Sequence[Column]
) -> tuple[pa.Table, Floats, Floats]:
    """The classes, and the sums over all their rows and over their respondents by each weight."""
    rows = scanner.rows()
    keys, responded = classes.read_classes(rows, by), _read_response(rows, response)
    sampled_rows = scanner.weights.has_any(rows)
    table = scanner.session.fetch(
        "weighting/response",
        steps=rows.steps,
        keys=keys,
        responded=responded,
        sampled=sampled_rows,
        limit=classes.MOST_CLASSES + 1,
    )
    classes.require_few(table, by)
    if unknown := int(floats(table["unknown"]).sum()):
        raise DesignError(
            f"{response.name} is missing on {counted(unknown, 'sampled row')}. Say whether those "
            f"responded, as with coalesce({response.text}, false)."
        )
    weight = scanner.weights.replicated.weight if scanner.weights.replicates else 0
    of_respondents = product(weight, Expression(f"CASE WHEN {responded} THEN 1e0 ELSE 0e0 END"))
    numbers = classes.add_class_numbers(rows, keys, table.select(keys))
    sums = classes.replicate_totals(scanner, rows, numbers, [weight, of_respondents])
    sampled, responding = (
        np.vstack([floats(table[name]), of_replicates])
        for name, of_replicates in zip(("sampled", "responding"), sums, strict=True)
    )
    for n, lacking in enumerate((responding == 0) & (sampled != 0)):
        if lacking.any():
            raise DesignError(
                f"{scanner.weights.title(n)} gives no respondent any weight in "
                f"{classes.named(table, by, np.flatnonzero(lacking))}. Merge each such class "
                "with a neighbour."
            )
    return table, sampled, responding


def _with_response(
    scanner: Scanner, step: Nonresponse, respondents: Floats, sampled: Floats
) -> Nonresponse:
    """The step, ready to restore the response variance that the fpc would remove."""
    dataset, rates = scanner.dataset, quotient(1, step.factors[0], 1)
    stage, by_unit = None, False
    for stage in scanner.stages:
        if not stage.size or stage.element_sampling:
            break
        found = _respondents(scanner, step, "weighting/responding_units", units=stage.unit_keys)
        if not floats(found["mixed"]).any():
            units = np.bincount(ints(found["profile"]), floats(found["respondents"]), len(rates))
            by_unit = stage is not scanner.stages[-1] or bool((units != respondents).any())
            respondents = units.astype(float)
            break
    number = stage.number if stage and stage.size else 0
    step = replace(step, response=Response(step.grouping, rates, respondents, number, by_unit))
    if not (dataset.generated_replicates and step.response and number):
        return step
    probability = reaching_probability(dataset, number)
    found = _respondents(scanner, step, "weighting/lost_variance", probability=probability)
    lost = floats(found["lost"]).sum() / sampled[0].sum(), floats(found["most_lost"]).max()
    resampling = respondent_resampling(scanner, step.number, step.response, *lost)
    if not resampling:
        return step
    # The class's total stays that of its sampled rows, and the resampled respondents share it.
    ones = np.vstack([step.factors[0], np.ones(step.factors[1:].shape)])
    tried = replace(step, resampling=resampling, factors=ones)
    scanner = Scanner(scanner.session, replace(dataset, steps=(*dataset.steps, tried)))
    numbers = Classes(Alias(f"class_{step.number}"), len(rates))
    weight = scanner.weights.replicated.weight
    [responding] = classes.replicate_totals(scanner, scanner.rows(), numbers, [weight])
    return replace(
        tried, factors=np.vstack([step.factors[0], quotient(sampled[1:], responding, 0)])
    )


def _respondents(scanner: Scanner, step: Nonresponse, template: str, **context: object) -> pa.Table:
    """Run a query on the rows before a step, joined to their classes and each class's a."""
    rows = scanner.rows()
    if made := scanner.dataset.generated_replicates:
        made.add_units(rows, scanner.weights.design)
    keys, responded = classes.read_classes(rows, step.by), _read_response(rows, step.responded)
    given = classes.put_classes(rows, keys, step.categories, {"a": step.factors[0]})
    return scanner.session.fetch(
        template, steps=rows.steps, given=given, keys=keys, responded=responded, **context
    )


def _read_response(rows: Rows, responded: Column) -> str:
    return rows.add("responded", rows.reader.condition(responded))
