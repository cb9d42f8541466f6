"""Read the joint inclusion probabilities of the sampled pairs, from either layout."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, Mask, distinct, floats, ints
from sqlsurvey.basics.matching import place, positions, shown
from sqlsurvey.data.relation import Relation
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.names import find_column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import SHOWN, DesignError, QueryError, argument, counted, listing, message_of
from sqlsurvey.variance.first_stage_units import FirstStageUnits

MAX_PAIRS = 50_000_000
_TOLERANCE = 1e-6
_PAIR_COLUMNS = ("cluster_a", "cluster_b", "probability")
_SQUARE_COLUMN = re.compile(r"(?:Joint_Prob_|JtProb_)(\d+)_?", re.IGNORECASE)


@dataclass(frozen=True)
class Pairs:
    """Pairs of units, by their numbers."""

    first: Ints
    second: Ints
    joint: Floats


def read_pairs(session: Session, relation: Relation, units: FirstStageUnits) -> Pairs:
    """Every pair of units in the same stratum once, with a checked probability."""
    first, second = _all_pairs(units)
    is_long = all(find_column(name, relation.columns) for name in _PAIR_COLUMNS)
    given = (_long if is_long else _square)(session, relation, units)
    # The source may describe a whole frame, of which only the sampled pairs matter.
    used = (given.first >= 0) & (given.second >= 0) & (given.first != given.second)
    used &= ~np.isnan(given.joint)
    a, b, values = given.first[used], given.second[used], given.joint[used]
    places = np.searchsorted(
        first * units.count + second, np.minimum(a, b) * units.count + np.maximum(a, b)
    )
    least, most = np.full(len(first), np.inf), np.full(len(first), -np.inf)
    np.minimum.at(least, places, values)
    np.maximum.at(most, places, values)
    pairs = Pairs(first, second, most)

    own, other = units.probability[first], units.probability[second]
    _refuse(units, pairs, least > most, "has no probability for")
    _refuse(units, pairs, least <= 0, "has a probability that is not positive for")
    _refuse(units, pairs, most - least > _TOLERANCE * most, "has two different probabilities for")
    _refuse(
        units,
        pairs,
        (most > np.minimum(own, other) + _TOLERANCE) | (most < own + other - 1 - _TOLERANCE),
        f"has a probability that {units.stage.size_column.name} rules out (it must lie between "
        "the two units' sum less 1, and the smaller of them) for",
    )
    return pairs


def _all_pairs(units: FirstStageUnits) -> tuple[Ints, Ints]:
    numbers = np.arange(units.count)
    later = np.cumsum(np.bincount(units.stratum))[units.stratum] - numbers - 1
    if later.sum() > MAX_PAIRS:
        raise DesignError(
            f"The strata hold {counted(int(later.sum()), 'pair')} of units, above the limit of "
            f"{MAX_PAIRS:,}. Use "
            + argument("variance", "brewer")
            + ", which needs no "
            + argument("joint")
            + "."
        )
    first = np.repeat(numbers, later)
    return first, first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)


def _refuse(units: FirstStageUnits, pairs: Pairs, faulty: Mask, problem: str) -> None:
    if not faulty.any():
        return
    cluster = units.stage.unit_keys[-1]
    examples = []
    for pair in np.flatnonzero(faulty)[:SHOWN]:
        one, other = units.table.take([pairs.first[pair], pairs.second[pair]]).to_pylist()
        examples.append(f"{place(units.stage.ids, one)} with {shown(other[cluster])}")
    total = int(faulty.sum())
    raise DesignError(
        argument("joint") + f" {problem} {counted(total, 'pair')} of sampled units: "
        f"{listing(examples, total, '; ')}."
    )


def _fetch(
    session: Session, relation: Relation, ids: Sequence[str], numbers: Sequence[str]
) -> tuple[list[pa.ChunkedArray], list[Floats]]:
    try:
        reader = Reader(session, relation, map(Column, numbers), [*map(Column, ids)])
    except QueryError as error:
        raise DesignError(
            argument("joint")
            + " needs the stage's strata and cluster columns. "
            + message_of(error)
        ) from None
    rows = Rows(reader)
    named = [rows.add("id", reader.identifier(Column(name))) for name in ids]
    valued = [rows.add("number", reader.number(Column(name))) for name in numbers]
    table = session.fetch("data/rows/all", steps=rows.steps)
    return [table[alias] for alias in named], [floats(table[alias], np.nan) for alias in valued]


def _find(given: Sequence[pa.ChunkedArray], units: FirstStageUnits) -> Ints:
    """The sampled unit that each row of ids names, or -1."""
    codes = []
    for column, alias in zip(given, units.stage.unit_keys, strict=True):
        known, listed = (_encoded(values) for values in (units.table[alias], column))
        found = positions(listed.dictionary.to_pylist(), known.dictionary.to_pylist())
        theirs = np.array(found, np.int64)[ints(listed.indices)]
        codes.append(np.concatenate([ints(known.indices), theirs]) + 1)
    first, combination = distinct(codes, len(codes[0]))
    return np.where(first < units.count, first, -1)[combination[units.count :]]


def _encoded(column: pa.ChunkedArray) -> pa.DictionaryArray:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_nested(column.type):
        raise DesignError(
            argument("joint") + " needs ids that are numbers or text, not lists or structs."
        )
    return column.combine_chunks().dictionary_encode(null_encoding="encode")


def _long(session: Session, relation: Relation, units: FirstStageUnits) -> Pairs:
    ids = [*units.stage.given.strata, *_PAIR_COLUMNS[:2]]
    (*strata, a, b), (joint,) = _fetch(session, relation, ids, _PAIR_COLUMNS[2:])
    return Pairs(_find([*strata, a], units), _find([*strata, b], units), joint)


def _square(session: Session, relation: Relation, units: FirstStageUnits) -> Pairs:
    numbered = {n: int(m[1]) for n in relation.columns if (m := _SQUARE_COLUMN.fullmatch(n))}
    number = find_column("Unit_No_", relation.columns) or find_column("Unit", relation.columns)
    if not (numbered and number):
        raise DesignError(
            argument("joint")
            + " needs the columns cluster_a, cluster_b and probability, or else the cluster "
            "column, a unit number (Unit_No_ or Unit) and Joint_Prob_1_... or JtProb_1.... It "
            f"has {listing(relation.columns)}."
        )
    ids, (numbers, *square) = _fetch(
        session, relation, list(units.stage.ids.values()), [number, *numbered]
    )
    unit = _find(ids, units)
    rows = np.flatnonzero(unit >= 0)
    unit, stratum, numbers = unit[rows], units.stratum[unit[rows]], numbers[rows]
    firsts, seconds, joints = [], [], []
    for column, values in zip(numbered.values(), square, strict=True):
        # Unit numbers start again in each stratum.
        owner, owns = np.full(units.stratum.max() + 1, -1), numbers == column
        owner[stratum[owns]] = unit[owns]
        if (owner[stratum[owns]] != unit[owns]).any():
            raise DesignError(
                argument("joint") + f" gives two units of one stratum the {number} {column}."
            )
        known = owner[stratum] >= 0
        firsts.append(unit[known])
        seconds.append(owner[stratum][known])
        joints.append(values[rows][known])
    return Pairs(np.concatenate(firsts), np.concatenate(seconds), np.concatenate(joints))
