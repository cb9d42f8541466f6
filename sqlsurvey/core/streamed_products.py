"""Sums of products by BLAS, on batches of rows that an engine in this process streams.

Memory is that of a few batches, however many rows there are.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from threadpoolctl import ThreadpoolController

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.core.array_formulas import computed
from sqlsurvey.core.replicate_terms import ByReplicate, GivenReplicate, LinearPredictor, varies
from sqlsurvey.core.term_sql import RowSource, TermWriter
from sqlsurvey.core.terms import Expression, Intermediate, Operand

_BATCH_VALUES = 2**20
"""Rows times columns in a batch from the engine."""
_BYTES_FOR_A_THREAD = 8 * 8 * _BATCH_VALUES
_SLICE_VALUES = 2**16
"""Rows times replicates in the slice of a batch that is worked on, which fits in the cache."""
_CALL_COST = 3000
"""A call of BLAS takes about as long as this many multiplications in NumPy."""

Pair = tuple[str | None, str | None]
"""The aliases of two columns, with None for a column of 1."""
_Index = slice | Ints


@dataclass(frozen=True)
class Classes:
    """The classes of rows that some sums are taken in."""

    number: Operand
    """A row's class, from 0. Rows where this is NULL are left out."""
    count: int


@dataclass(frozen=True, eq=False)
class Block:
    """Sums that share their classes and their factor: one product of matrices for each class."""

    classes: Classes
    factor: Operand
    varies: bool
    pairs: dict[Pair, int] = field(default_factory=dict)
    """The place of each pair's sum."""


class _OneBlasThread:
    """Our own threads fill the cores, and BLAS's would fight them. The limit is process-wide."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


def stream_products(
    source: RowSource,
    writer: TermWriter,
    blocks: Sequence[Block],
    required: Sequence[str],
    replicates: Sequence[int],
    given: Sequence[str],
) -> dict[Block, Floats]:
    """Each block's sums, as classes by replicates by pairs."""
    rows, session = writer.rows, writer.rows.session
    formulas = _Formulas(writer, replicates, given)
    products = [_Product(block, formulas) for block in blocks]
    writer.finish(source)
    sums = [np.zeros((one.class_count, one.height, len(one.firsts))) for one in products]

    def add(found: Future[list[tuple[int, _Index, Floats]]]) -> None:
        for number, classes, part in found.result():
            sums[number][classes] += part

    threads = max(1, min(session.threads(), session.memory_limit() // _BYTES_FOR_A_THREAD))
    columns = list(formulas.columns)
    length = max(256, _BATCH_VALUES // max(len(columns), len(replicates) // 2))
    context = {"steps": rows.steps, "columns": columns, "required": required}
    waiting: deque[Future[list[tuple[int, _Index, Floats]]]] = deque()
    with (
        _ONE_BLAS_THREAD,
        ThreadPoolExecutor(threads) as pool,
        session.batches("core/products/factors", length, **context) as stream,
        np.errstate(all="ignore"),
    ):
        for batch in stream:
            waiting.append(pool.submit(_batch_sums, batch, products, formulas))
            if len(waiting) > threads:
                add(waiting.popleft())
        while waiting:
            add(waiting.popleft())
    return {block: one.in_order(s) for block, one, s in zip(blocks, products, sums, strict=True)}


class _Batch:
    """A batch's columns as arrays, with the rows in order by one column of classes."""

    def __init__(self, batch: pa.RecordBatch, sorted_by: str) -> None:
        self._batch = batch
        self._order: _Index = slice(None)
        self._arrays: dict[object, Any] = {}
        if (np.diff(classes := self.classes(sorted_by)) < 0).any():
            # NumPy sorts short integers by their digits, which is several times as fast.
            short = classes.astype(np.int16) if classes.max() < 2**15 else classes
            self._order, self._arrays = np.argsort(short, kind="stable"), {}

    def numbers(self, alias: str, null: float = np.nan) -> Any:
        if (key := (alias, str(null))) not in self._arrays:
            self._arrays[key] = self._column(alias, null)[self._order]
        return self._arrays[key]

    def classes(self, alias: str) -> Ints:
        """A column of classes' numbers, with −1 for NULL."""
        if alias not in self._arrays:
            self._arrays[alias] = self.numbers(alias, -1).astype(np.int64)
        return np.asarray(self._arrays[alias])

    def matrix(self, aliases: tuple[str | None, ...], null: float) -> Floats:
        """Some columns as the rows of a matrix. None gives a row of 1."""
        if (key := (aliases, str(null))) not in self._arrays:
            found = self._arrays[key] = np.empty((len(aliases), len(self._batch)))
            for row, alias in zip(found, aliases, strict=True):
                row[:] = 1 if alias is None else self._column(alias, null)[self._order]
        return np.asarray(self._arrays[key])

    def _column(self, alias: str, null: float) -> Any:
        column = self._batch[alias]
        if column.null_count:
            column = column.cast(pa.float64(), safe=False).fill_null(null)
        return column.to_numpy()


@dataclass
class _Slice:
    """Some neighbouring rows of a batch, and the formulas that have been computed on them."""

    batch: _Batch
    rows: slice
    known: dict[object, Any] = field(default_factory=dict)


_Formula = Callable[[_Slice], Any]
"""Gives replicates by rows, or an array or a number that NumPy broadcasts to that."""


class _Formulas:
    """Turns operands into functions of a slice. The parts that do not vary are left to SQL."""

    def __init__(self, writer: TermWriter, replicates: Sequence[int], given: Sequence[str]) -> None:
        self.writer, self.replicates, self._given = writer, replicates, tuple(given)
        self.columns: dict[str, None] = {}
        """The aliases that the engine must stream."""
        self._known: dict[Operand, _Formula] = {}

    def column(self, operand: Operand) -> str:
        self.columns[alias := self.writer.named(operand, "multiplicand")] = None
        return alias

    def of(self, operand: Operand) -> _Formula:
        if operand not in self._known:
            formula = self._new(operand)

            def once(part: _Slice) -> Any:
                if formula not in part.known:
                    part.known[formula] = formula(part)
                return part.known[formula]

            self._known[operand] = once
        return self._known[operand]

    def _new(self, operand: Operand) -> _Formula:
        match operand:
            case int() | float():
                return lambda part: operand
            case _ if not varies(operand):
                alias = self.column(operand)
                return lambda part: part.batch.numbers(alias)[part.rows]
            case Expression():
                inner = {name: self.of(one) for name, one in operand.operands}
                return lambda part: computed(operand.text, {n: f(part) for n, f in inner.items()})
            case Intermediate():  # `_Product` leaves out the rows that are not valid.
                return self.of(operand.value)
            case ByReplicate():
                return self._looked_up(operand)
            case LinearPredictor():
                return self._predictor(operand)
        assert isinstance(operand, GivenReplicate)
        self.columns |= dict.fromkeys(self._given)
        return lambda part: part.batch.matrix(self._given, np.nan)[:, part.rows]

    def _looked_up(self, operand: ByReplicate) -> _Formula:
        values = operand.under(self.replicates)
        if operand.classes == 0:
            return lambda part: values
        alias = self.column(operand.classes)
        if not np.isnan(operand.otherwise):
            values = np.where(np.isnan(values), operand.otherwise, values)

        def looked_up(part: _Slice) -> Any:
            found = values.take(classes := part.batch.classes(alias)[part.rows], axis=1)
            if classes.min() < 0:
                found[:, classes < 0] = operand.otherwise
            return found

        return looked_up

    def _predictor(self, operand: LinearPredictor) -> _Formula:
        aliases = tuple(None if value == 1 else self.column(value) for value in operand.values)
        classes = self.column(operand.classes)
        each = [part.under(self.replicates).T for part in operand.parts]
        coefficients = np.stack(each, axis=2)

        def predictor(part: _Slice) -> Any:
            values = part.batch.matrix(aliases, np.nan)[:, part.rows]
            found = np.full((len(self.replicates), values.shape[1]), np.nan)
            order, starts, numbers = _runs(part.batch.classes(classes)[part.rows])
            for number, (start, stop) in zip(numbers, pairwise(starts), strict=True):
                rows = slice(start, stop) if order is None else order[start:stop]
                found[:, rows] = coefficients[number] @ values[:, rows]
            return found

        return predictor


class _Product:
    """One block, as the product of its factor with its pairs of columns."""

    def __init__(self, block: Block, formulas: _Formulas) -> None:
        self.classes, self.class_count = formulas.column(block.classes.number), block.classes.count
        self.height = len(formulas.replicates) if block.varies else 1
        self._aliases = tuple(dict.fromkeys(alias for pair in block.pairs for alias in pair))
        formulas.columns |= dict.fromkeys(filter(None, self._aliases))
        place = {alias: n for n, alias in enumerate(self._aliases)}
        pairs = np.array([sorted(place[alias] for alias in pair) for pair in block.pairs])
        self._sorting = np.lexsort(pairs.T[::-1])
        self.firsts, self._seconds = pairs[self._sorting].T
        self._factor: _Formula
        self._valid: str | None = None
        self._varies = block.varies
        if not block.varies:
            alias = formulas.column(block.factor)
            self._factor = lambda part: part.batch.numbers(alias, 0)[None, part.rows]
            return
        self._factor = formulas.of(block.factor)
        if isinstance(block.factor, Intermediate) and formulas.writer.condition(block.factor.valid):
            self._valid = formulas.column(block.factor.valid.one)

    def in_order(self, sums: Floats) -> Floats:
        """The sums with their pairs in the block's order."""
        return sums[:, :, np.argsort(self._sorting)]

    def sums(self, part: _Slice) -> Iterator[tuple[_Index, Floats]]:
        """Some classes, and their sums over a slice as classes by replicates by pairs."""
        order, starts, numbers = _runs(part.batch.classes(self.classes)[part.rows])
        values = part.batch.matrix(self._aliases, 0)[:, part.rows]
        factors = self._factors(part, values.shape[1])
        if order is not None:
            values, factors = values.take(order, axis=1), factors.take(order, axis=1)
        if not len(numbers):
            return
        if len(numbers) * _CALL_COST > factors.size * len(self.firsts):
            each = [np.add.reduceat(factors * x, starts[:-1], axis=1) for x in self._paired(values)]
            yield numbers, np.stack(each, axis=2).swapaxes(0, 1)
            return
        runs = [slice(*ends) for ends in pairwise(starts)]
        if self.height == 1 and len(self.firsts) > 2 * len(values):
            weighted, pairs = values * factors, (self.firsts, self._seconds)
            yield numbers, np.array([[(weighted[:, r] @ values[:, r].T)[pairs]] for r in runs])
        else:
            paired = self._paired(values)
            yield numbers, np.array([factors[:, r] @ paired[:, r].T for r in runs])

    def _factors(self, part: _Slice, rows: int) -> Floats:
        """Replicates by rows, with 0 for NULL."""
        factors = np.broadcast_to(self._factor(part), (self.height, rows))
        if self._valid:
            factors = np.where(part.batch.numbers(self._valid, 0)[part.rows] > 0, factors, 0)
        if self._varies and np.isnan(factors.min()):
            factors = np.where(np.isnan(factors), 0, factors)
        return np.asarray(factors)

    def _paired(self, values: Floats) -> Floats:
        """The product of each pair of columns."""
        found = np.empty((len(self.firsts), values.shape[1]))
        for first, seconds, places in self._by_first:
            np.multiply(values[first], values[seconds], out=found[places])
        return found

    @cached_property
    def _by_first(self) -> list[tuple[int, _Index, slice]]:
        """Each first column with its second ones, which need no copy if they are neighbours."""
        _, starts, firsts = _runs(self.firsts)
        found: list[tuple[int, _Index, slice]] = []
        for first, (start, stop) in zip(firsts, pairwise(starts), strict=True):
            seconds = self._seconds[start:stop]
            in_a_row = (np.diff(seconds) == 1).all()
            taken = slice(seconds[0], seconds[-1] + 1) if in_a_row else seconds
            found.append((first, taken, slice(start, stop)))
        return found


def _batch_sums(
    given: pa.RecordBatch, products: Sequence[_Product], formulas: _Formulas
) -> list[tuple[int, _Index, Floats]]:
    """A batch's partial sums, each as a product's number, some classes, and their sums."""
    batch, found = _Batch(given, products[0].classes), []
    length = max(256, _SLICE_VALUES // max(len(formulas.replicates), 16))
    with np.errstate(all="ignore"):
        for start in range(0, len(given), length):
            part = _Slice(batch, slice(start, start + length))
            found += [(n, *sums) for n, one in enumerate(products) for sums in one.sums(part)]
    return found


def _runs(classes: Ints) -> tuple[Ints | None, Ints, Ints]:
    """Rows by class: any order that sorts them, the runs' bounds, and each run's class.

    Rows of the class −1 are in no run.
    """
    order = None
    if (np.diff(classes) < 0).any():
        classes = classes[order := np.argsort(classes, kind="stable")]
    starts = np.flatnonzero(np.diff(classes, prepend=-1))
    return order, np.append(starts, len(classes)), classes[starts]
