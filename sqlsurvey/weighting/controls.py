"""The columns whose population totals are known."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.engines.templates import number
from sqlsurvey.weighting.classes import put_classes, read_classes


@dataclass(frozen=True)
class Controls:
    """Rows that agree on every categorical control share a profile."""

    categories: tuple[Column, ...]
    centers: Mapping[Column, float]
    """Each numeric control, with what is taken off it so that it keeps its digits."""

    @property
    def columns(self) -> list[Column]:
        return [*self.categories, *self.centers]

    def read(self, rows: Rows) -> tuple[list[str], dict[str, str]]:
        """Add the controls to a query.

        Gives the categories' aliases, and by each numeric control's alias, its centred value.
        """
        keys = read_classes(rows, self.categories)
        centered = {}
        for column, center in self.centers.items():
            alias = rows.name(f"control_{len(rows.inputs)}", rows.reader.number(column))
            centered[alias] = f"({alias} - {number(center)})" if center else alias
        return keys, centered


def put_offsets(rows: Rows, keys: list[str], profiles: pa.Table, offsets: Floats) -> str:
    """Give the engine each profile's categories, its number, and its offset under each weight."""
    given = {f"offset_{n}": pa.array(one, mask=np.isnan(one)) for n, one in enumerate(offsets.T)}
    return put_classes(rows, keys, profiles, given)
