"""A set of contrasts: their coefficients, their wording and their adjusted p-values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.basics.matching import records, spelling
from sqlsurvey.core.scores import Matrix
from sqlsurvey.errors import SHOWN

_MOST_WRITTEN = 12


@dataclass(frozen=True)
class Comparisons:
    """Contrasts of a result's rows, with their labels."""

    coefficients: Matrix
    keys: dict[str, pa.Array]
    columns: dict[str, pa.Array]
    families: Ints
    """Which contrasts belong together, as those of one variable do."""
    ratios: bool = False
    """True if each contrast is a ratio: its rows with positive coefficients over the others."""

    @classmethod
    def named(cls, names: Sequence[str], coefficients: Matrix) -> "Comparisons":
        """Contrasts that the user has written out."""
        return cls(
            coefficients, {}, {"variable": pa.array(names, pa.string())}, np.arange(len(names))
        )

    def take(self, contrasts: Ints) -> "Comparisons":
        return Comparisons(
            self.coefficients[contrasts],
            {name: values.take(contrasts) for name, values in self.keys.items()},
            {name: values.take(contrasts) for name, values in self.columns.items()},
            self.families[contrasts],
            self.ratios,
        )


def written_out(
    names: Sequence[str], matrix: Matrix, labels: pa.Table, keys: Sequence[str]
) -> list[str]:
    """A line for each of the first few contrasts, that says which rows got which coefficients."""
    telling = [n for n in labels.column_names if n in keys or len(labels[n].unique()) > 1]
    lines = []
    for number, name in enumerate(names[:SHOWN]):
        row = matrix[[number]].sorted_indices()
        added_first = np.argsort(row.data < 0, kind="stable")[:_MOST_WRITTEN]
        taken = records(labels.select(telling or ["variable"]).take(row.indices[added_first]))
        parts = [
            ("- " if c < 0 else "+ ")
            + ("" if abs(c) == 1 else f"{abs(c):.4g} × ")
            + f"[{', '.join(map(spelling, one.values()))}]"
            for c, one in zip(row.data[added_first], taken, strict=True)
        ]
        if row.nnz > _MOST_WRITTEN:
            parts.append(f"and {row.nnz - _MOST_WRITTEN:,} more")
        lines.append(f"{name} = {' '.join(parts).removeprefix('+ ')}")
    return lines


def adjusted_p(p: Floats, families: Ints, method: str) -> Floats:
    """The adjusted p-values within each family. Null ones do not count."""
    found = p.copy()
    tested = np.flatnonzero(~np.isnan(p))
    tested = tested[np.lexsort((p[tested], families[tested]))]
    for rows in np.split(tested, np.flatnonzero(np.diff(families[tested])) + 1):
        if method == "fdr":
            rates = p[rows] * len(rows) / np.arange(1, len(rows) + 1)
            found[rows] = np.minimum.accumulate(rates[::-1])[::-1]
            continue
        times = np.arange(len(rows), 0, -1) if method == "holm" else len(rows)
        found[rows] = np.minimum(1, np.maximum.accumulate(p[rows] * times))
    return found
