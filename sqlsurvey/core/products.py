"""The one operation for sums that are a matrix product.

A model or a calibration under R replicates needs Σ w·f·x·xᵀ for each: R·p²/2 sums, which no engine
can plan as that many aggregates. Here each term is split into a factor w·f, which may vary by
replicate, and a pair of values that do not. An engine in this process streams those few columns
through BLAS. Any other gets SQL in which the replicates are rows.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, reduce

import numpy as np

from sqlsurvey.basics.arrays import Floats, floats, ints
from sqlsurvey.core.replicate_terms import varies
from sqlsurvey.core.stages import ids_of
from sqlsurvey.core.streamed_products import Block, Classes, stream_products
from sqlsurvey.core.term_sql import RowSource, TermWriter
from sqlsurvey.core.terms import (
    PRODUCT,
    Expression,
    Intermediate,
    Operand,
    Term,
    ValidRows,
    product,
)
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows

MANY_PRODUCTS = 60
"""An engine sums up to this many products faster than it can stream their columns."""
_MOST_AGGREGATES = 1500
"""In one SELECT."""


def is_product(operand: Operand) -> bool:
    return isinstance(operand, Expression) and _multiplies(operand.text)


@lru_cache(256)
def _multiplies(text: str) -> bool:
    return bool(PRODUCT.fullmatch(text))


def product_sums(
    source: RowSource,
    rows: Rows,
    wanted: Sequence[tuple[Classes, Term]],
    keeping_nan: frozenset[Column] = frozenset(),
) -> list[Floats]:
    """One pass: each term's total in each of its classes, by replicates if the term has them.

    The terms that have replicates must have the same ones. `keeping_nan` is as for `TermWriter`.
    """
    replicates = max((term.replicates for _, term in wanted), key=len)
    is_streamed = rows.session.is_local and (bool(replicates) or len(wanted) > MANY_PRODUCTS)
    writer = TermWriter(rows, source.weights, keeping_nan)
    given = source.weights.read_replicates(rows, replicates, is_streamed) if replicates else []
    column: Callable[[Operand, ValidRows], str | None]
    column = cache(lambda value, valid: writer.column(valid.term("x", value)))  # type: ignore[assignment]
    places = []
    blocks: dict[tuple[Classes, Operand], Block] = {}
    for classes, term in wanted:
        factor, values = _split(term)
        block = blocks.get((classes, factor))
        if block is None:
            block = blocks[classes, factor] = Block(classes, factor, varies(factor))
        # A value is NULL on the rows that are not valid, so it needs no 0 or 1 beside it.
        *first, second = [column(value, term.valid) for value in values or [1]]
        pair = (first[0] if first else None, second)
        places.append((block, block.pairs.setdefault(pair, len(block.pairs))))
    required = [source.weights.design, *ids_of(source.stages)]
    work = stream_products if is_streamed else _summed_in_engine
    sums = work(source, writer, list(blocks.values()), required, replicates, given)
    return [
        np.broadcast_to(sums[block][:, :, n], (block.classes.count, len(replicates)))
        if term.replicates
        else sums[block][:, 0, n]
        for (block, n), (_, term) in zip(places, wanted, strict=True)
    ]


def _split(term: Term) -> tuple[Operand, list[Operand]]:
    """A term's weighted value as a factor, times up to two values that no replicate changes."""
    parts, value = [], term.value
    while isinstance(value, Expression) and is_product(value):
        (_, value), (_, last) = value.operands
        parts.append(last)
    parts.append(value)
    values: list[Operand] = []
    rest: list[Operand] = []
    for part in (part for part in parts if part != 1):
        (values if len(values) < 2 and not varies(part) else rest).insert(0, part)
    factor = reduce(product, rest, term.weight)
    return Intermediate(factor, term.valid, "working_weight") if rest else factor, values


def _summed_in_engine(
    source: RowSource,
    writer: TermWriter,
    blocks: Sequence[Block],
    required: Sequence[str],
    replicates: Sequence[int],
    given: Sequence[str],
) -> dict[Block, Floats]:
    """Each block's sums, as classes by replicates by pairs."""
    if replicates:
        writer.look_up(replicates, given)
    summands: dict[Classes, list[tuple[Block, int, list[str]]]] = defaultdict(list)
    for block in blocks:
        factor = writer.named(block.factor, "multiplicand")
        for pair, place in block.pairs.items():
            summands[block.classes].append((block, place, [factor, *filter(None, pair)]))
    aliases = {classes: writer.named(classes.number, "summed_in") for classes in summands}
    writer.finish(source)
    count = max(len(replicates), 1)
    sums = {block: np.zeros((block.classes.count, count, len(block.pairs))) for block in blocks}
    for classes, every in summands.items():
        for start in range(0, len(every), _MOST_AGGREGATES):
            named = {f"sum_{n}": one for n, one in enumerate(every[start:][:_MOST_AGGREGATES])}
            products = {name: factors for name, (_, _, factors) in named.items()}
            table = writer.rows.session.numbers(
                "core/products/sums",
                steps=writer.rows.steps,
                classes=aliases[classes],
                by_replicate=bool(replicates),
                required=required,
                # Newton's method needs totals to the last digit, but derivatives only roughly.
                exact={name: " * ".join(f) for name, f in products.items() if len(f) < 3},
                rounded={name: " * ".join(f) for name, f in products.items() if len(f) == 3},
            )
            at = ints(table["summed_class"]), ints(table["replicate"]) if replicates else 0
            for name, (block, place, _) in named.items():
                sums[block][(*at, place)] = floats(table[name])
    return sums
