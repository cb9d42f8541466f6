"""Nonresponse as a weighting step: in each class, respondents take on the others' weight.

A respondent's weight is multiplied by a, the class's weight over its respondents' weight. A score
u becomes ū + r·a·(u − ū), where r is 1 for a respondent and ū is the respondents' mean of u.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, quotient
from sqlsurvey.core.cells import Scan
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.groups import Key
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores
from sqlsurvey.core.terms import EVERY_ROW, Term, Weight
from sqlsurvey.core.totals import Totals
from sqlsurvey.core.weight_step import WeightStep
from sqlsurvey.errors import DesignError, counted
from sqlsurvey.rows.columns import Column, columns, one_column
from sqlsurvey.rows.query import Rows
from sqlsurvey.weighting import classes


@dataclass(frozen=True, eq=False)
class Nonresponse(WeightStep):
    responded: Column
    by: tuple[Column, ...]
    categories: pa.Table
    factors: Floats
    """a, as weights by classes."""
    drops_rows = True

    @property
    def columns(self) -> list[Column]:
        return [self.responded, *self.by]

    @property
    def keys(self) -> tuple[Key, ...]:
        return (f"profile_{self.number}",)

    @property
    def controls(self) -> tuple[Term, ...]:
        """The weights before this step, and after it."""
        return tuple(Term(1, EVERY_ROW, Weight(through=n)) for n in (self.number - 1, self.number))

    def weights(self, rows: Rows, before: Sequence[str], after: Sequence[str]) -> None:
        keys, responded = classes.read_classes(rows, self.by), _read_response(rows, self.responded)
        given = {f"a_{n}": factors for n, factors in enumerate(self.factors)}
        factors = [f"CASE WHEN {responded} THEN {name} END" for name in given]
        rows.then(
            f"responding_{self.number}",
            "weighting/adjusted",
            verb="adjusted for nonresponse",
            step=self.number,
            given=classes.put_classes(rows, keys, self.categories, given),
            keys=keys,
            by_profile={},
            weights=list(zip(after, before, factors, strict=True)),
            factor=factors[0],
        )

    def scores(self, scores: Scores, scan: Scan) -> Scores:
        totals = Totals(scan, self._classes)
        before, after = (ClassTotals(t, self._classes, totals.sum(t)) for t in self.controls)
        members = scan.groups.members(self._classes)
        sums = Matrix((scores.size, members.shape[0]))
        for taken, slopes in scores.slopes.items():
            by_class = members * scan.sums(taken.term)
            sums += slopes @ (scan.groups.members(taken.grouping) @ by_class.T)
        means = Matrix(sums * quotient(1, after.values, 0))
        return scores + Scores(scores.size, {before: means, after: -means})

    @cached_property
    def _classes(self) -> classes.StepClasses:
        return classes.StepClasses((f"profile_{self.number}",), np.arange(self.factors.shape[1]))


def adjust_for_nonresponse(dataset: Dataset, responded: object, by: object) -> Dataset:
    response, given = one_column("responded", responded), columns("by", by, least=0)
    with dataset.engine.session() as session:
        scanner = Scanner(session, dataset, (), [response], given)
        scanner.check()
        rows, weights = scanner.rows(), scanner.weights.all
        scanner.weights.add_replicates(rows)
        keys, alias = classes.read_classes(rows, given), _read_response(rows, response)
        table = session.fetch(
            "weighting/response",
            steps=rows.steps,
            keys=keys,
            responded=alias,
            weights=weights,
            limit=classes.MOST_CLASSES + 1,
        )
    classes.require_few(table, given)
    if unknown := int(floats(table["unknown"]).sum()):
        raise DesignError(
            f"{response.name} is missing on {counted(unknown, 'sampled row')}. Say whether those "
            f"responded, as with coalesce({response.text}, false)."
        )
    sampled, responding = (
        np.array([floats(table[f"{name}_{n}"]) for n in range(len(weights))])
        for name in ("sampled", "responding")
    )
    for n, lacking in enumerate((responding == 0) & (sampled != 0)):
        if lacking.any():
            raise DesignError(
                f"{scanner.weights.title(n)} gives no respondent any weight in "
                f"{classes.named(table, given, np.flatnonzero(lacking))}. Merge each such class "
                "with a neighbour."
            )
    step = Nonresponse(
        len(dataset.steps) + 1,
        f"adjusted for nonresponse ({response.name}){classes.within(given)}",
        (sampled[0].sum(), sampled[0].sum()),
        response,
        given,
        table.select(keys),
        quotient(sampled, responding, 0),
    )
    return replace(dataset, steps=(*dataset.steps, step))


def _read_response(rows: Rows, responded: Column) -> str:
    return rows.add("responded", rows.reader.condition(responded))
