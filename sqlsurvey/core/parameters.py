"""Numbers that one pass finds for each domain, and that the next pass uses on the rows."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.core.groups import Grouping

if TYPE_CHECKING:
    from sqlsurvey.core.term_sql import TermWriter


@dataclass(frozen=True, init=False)
class Parameter:
    """An operand with a number for each domain, such as a mean to centre on. NaN becomes NULL."""

    name: str
    grouping: Grouping
    _numbers: bytes
    """Kept as bytes so that equal parameters compare equal, and share a column in a scan."""

    def __init__(self, name: str, grouping: Grouping, values: Floats) -> None:
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "grouping", grouping)
        object.__setattr__(self, "_numbers", np.asarray(values, np.float64).tobytes())

    @property
    def values(self) -> Floats:
        return np.frombuffer(self._numbers)

    def sql(self, writer: "TermWriter") -> str:
        return writer.parameter(self)


@dataclass(frozen=True)
class KeyTable:
    """A table of the keys of a grouping's classes, through which parameters reach the rows."""

    name: str
    keys: list[str]
    """The aliases of the keys in that table."""
    group_ids: Ints
    """The `group_id` of one of its rows for each combination of the keys."""
    classes: Ints
    """The class of each of those rows."""
    class_count: int
