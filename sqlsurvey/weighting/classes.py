"""Classes of rows, each with the numbers that make its rows' factors at a weighting step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.basics.matching import place, records
from sqlsurvey.core.groups import Grouping, Groups, Key
from sqlsurvey.core.products import product_sums
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores
from sqlsurvey.core.streamed_products import Classes
from sqlsurvey.core.terms import EVERY_ROW, Alias, Operand, Term, Weight
from sqlsurvey.core.totals import Totals
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import SHOWN, DesignError, listing

MOST_CLASSES = 10_000


def read_classes(rows: Rows, by: Sequence[Column]) -> list[str]:
    """Add the columns that make the classes to a query, and give their aliases."""
    return [rows.name(f"category_{len(rows.inputs)}", rows.reader.value(column)) for column in by]


def put_classes(rows: Rows, keys: list[str], classes: pa.Table, numbers: Mapping[str, Any]) -> str:
    """Give the engine each class's categories, some numbers for it, and its place as `profile`."""
    table = dict(zip(keys, classes.columns, strict=True)) | dict(numbers)
    table["profile"] = pa.array(range(len(next(iter(numbers.values())))), pa.int32())
    return rows.session.put("classes", pa.table(table))


def add_class_numbers(
    rows: Rows, keys: list[str], categories: pa.Table, further: Mapping[str, Floats] = {}
) -> Classes:
    """Give a query's rows the number of their class, and the class's `further` numbers."""
    numbers = {"class_number": np.arange(categories.num_rows), **further}
    given = put_classes(rows, keys, categories, numbers)
    rows.then("classified", "weighting/classified", given=given, keys=keys, columns=list(numbers))
    return Classes(Alias("class_number"), categories.num_rows)


def replicate_totals(
    scanner: Scanner, rows: Rows, classes: Classes, summands: Sequence[Operand]
) -> list[Floats]:
    """One pass: the sums of some operands that vary by replicate, as replicates by classes."""
    if not (every := scanner.weights.every_replicate):
        return [np.zeros((0, classes.count))] * len(summands)
    terms = [(classes, Term(1, EVERY_ROW, summand, replicates=every)) for summand in summands]
    return [sums.T for sums in product_sums(scanner, rows, terms)]


def require_few(classes: pa.Table, by: Sequence[Column]) -> None:
    if classes.num_rows > MOST_CLASSES:
        raise DesignError(
            f"{' × '.join(column.name for column in by)} makes more than {MOST_CLASSES:,} classes. "
            "Merge some with an expression."
        )


def named(classes: pa.Table, by: Sequence[Column], which: Ints) -> str:
    """Some classes, for a message. `classes` starts with their categories."""
    if not by:
        return "the sample"
    names = dict(zip(classes.column_names, (column.name for column in by), strict=False))
    return listing(
        [place(names, r) for r in records(classes.take(which[:SHOWN]))], len(which), "; "
    )


def within(by: Sequence[Column]) -> str:
    return f" within {' × '.join(column.name for column in by)}" if by else ""


@dataclass(frozen=True, eq=False)
class StepClasses:
    """A step's classes, or unions of them, as a grouping of the whole sample."""

    keys: tuple[str]
    cells: Ints
    """The union that each class belongs to, or -1."""
    whole_sample: bool = True

    def classify(self, groups: Groups) -> tuple[Ints, int]:
        # Rows of weight 0 may have no class, and add nothing to whichever they are given.
        profiles = groups.numbers(self.keys[0]).astype(np.int64)
        return self.cells[profiles], int(self.cells.max()) + 1


def class_sums(scores: Scores, scan: Scan, classes: Grouping) -> Matrix:
    """Σ w·u as estimates by some classes."""
    members = scan.groups.members(classes)
    sums = Matrix((scores.size, members.shape[0]))
    for taken, slopes in scores.slopes.items():
        by_class = members * scan.sums(taken.term)
        sums += slopes @ (scan.groups.members(taken.grouping) @ by_class.T)
    return sums


def class_totals(term: Term, scan: Scan, classes: Grouping) -> ClassTotals:
    return ClassTotals(term, classes, Totals(scan, classes).sum(term))


def weight_after(step: int) -> Term:
    """The term whose total is that of the weights once so many steps have been applied."""
    return Term(1, EVERY_ROW, Weight(through=step), "x")


@dataclass(frozen=True)
class _Among:
    """A grouping, restricted to the rows that are in some of a step's classes."""

    grouping: Grouping
    rows: StepClasses

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*self.grouping.keys, *self.rows.keys)

    @property
    def whole_sample(self) -> bool:
        return self.grouping.whole_sample

    def classify(self, groups: Groups) -> tuple[Ints, int]:
        found, count = self.grouping.classify(groups)
        return np.where(self.rows.classify(groups)[0] < 0, -1, found), count


def among(scores: Scores, scan: Scan, rows: StepClasses) -> Scores:
    """The same scores on some rows, and 0 on the others."""
    slopes = {
        class_totals(totals.term, scan, _Among(totals.grouping, rows)): matrix
        for totals, matrix in scores.slopes.items()
    }
    return Scores(scores.size, slopes)
