"""An adjustment of the weights to known totals, as each call applies it.

Rows that agree on every categorical control share a profile. A row's weight is multiplied by
g(its profile's offset + slopes · its numeric controls).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows
from sqlsurvey.statistics.terms import Term, Variable

EVERY_ROW = Variable(everywhere=True)


@dataclass(frozen=True)
class Link:
    """The function g."""

    method: str = "linear"
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Controls:
    """The columns whose totals are known."""

    categories: tuple[Column, ...]
    numerics: tuple[Variable, ...]

    @property
    def columns(self) -> list[Column]:
        return [*self.categories, *(c for numeric in self.numerics for c in numeric.columns)]

    @property
    def terms(self) -> list[Term]:
        """The term that counts a category's rows, and then each numeric control's."""
        return [Term(EVERY_ROW, "one"), *(Term(numeric, "base") for numeric in self.numerics)]

    def read(self, rows: Rows) -> tuple[list[str], dict[str, float]]:
        """Add them to a query. Gives the categories' aliases, and the numerics' with centres."""
        reader = rows.reader
        keys = [
            rows.name(f"category_{n}", reader.value(c)) for n, c in enumerate(self.categories, 1)
        ]
        centers = {
            rows.name(f"control_{n}", reader.number(numeric.columns[0])): numeric.center
            for n, numeric in enumerate(self.numerics, 1)
        }
        return keys, centers


@dataclass(frozen=True, eq=False)
class Adjustment:
    """What solving for the totals found. Arrays have a column for each of the weights."""

    description: str
    controls: Controls
    link: Link
    profiles: pa.Table
    """Each profile's categories, under the aliases of `Controls.read`."""
    members: sparse.csr_array
    """Profiles by categorical totals: 1 where the profile counts towards the total."""
    offsets: Floats
    slopes: Floats
    regress: Callable[[Floats], Floats]
    """From columns of Σ w·x·u, the coefficients of u on the controls x."""
    sums: tuple[float, float]
    """The weights' sum before and after, by which a change in the data shows."""
    shortfall: float
    """How nearly the totals are met, as a share of them."""
    paths: tuple[Path, ...]
    """The local files that the totals came from."""

    def apply(self, rows: Rows, weights: Sequence[str]) -> None:
        """Add steps that make each of `weights` from `design_<weight>`."""
        keys, centers = self.controls.read(rows)
        given = put_offsets(rows, self.profiles, self.offsets)
        rows.then(
            "adjusted",
            "rows/adjusted",
            given=given,
            keys=keys,
            centers=centers,
            weights=weights,
            slopes=self.slopes.T,
            link=self.link,
        )


def put_offsets(rows: Rows, profiles: pa.Table, offsets: Floats) -> str:
    """Give the engine each profile's categories, number and offsets."""
    table = dict(zip(profiles.column_names, profiles.columns, strict=True))
    table["profile"] = pa.array(range(len(offsets)), pa.int32())
    table |= {f"offset_{number}": column for number, column in enumerate(offsets.T)}
    return rows.session.put("offsets", pa.table(table))
