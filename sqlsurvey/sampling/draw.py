"""Draw one stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, ints
from sqlsurvey.design.values import Stage
from sqlsurvey.engines.base import Engine
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.errors import QueryError, listing, warn
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.reader import find_column
from sqlsurvey.sampling.frame import Frame
from sqlsurvey.sampling.sampford import Sampford
from sqlsurvey.sampling.sizes import sample_sizes
from sqlsurvey.sampling.stage import Request
from sqlsurvey.sources.base import Relation
from sqlsurvey.sources.objects.arrow import spooled

MOST_SAMPFORD_UNITS = 20_000_000
MOST_PAIRS = 5_000_000


@dataclass(frozen=True)
class Drawn:
    """A sample's rows so far, and the design of its last stage."""

    rows: pa.Table
    inputs: Sequence[Path]
    keys: Sequence[str]
    """The columns that tell this stage's units apart, in the user's names where there are any."""
    stage: Stage
    approximation: str | None


def draw(engine: Engine, relation: Relation, request: Request, earlier: Sequence[Drawn]) -> Drawn:
    if not isinstance(engine, DuckDBEngine):
        raise QueryError(
            "select does not run on Spark. Write the frame as Parquet, and give its path."
        )
    ids = _added_ids(request, relation)
    added = [*ids, "probability"]
    names = [f"{name}_{request.number}" for name in added] + ["weight"] * (not earlier)
    if taken := [name for name in relation.columns if name.lower() in names]:
        raise QueryError(
            f"The frame already has {listing(taken)}, which the sample would add. Rename it in "
            "the frame, as with SELECT * RENAME."
        )
    above = [Column(name) for drawn in earlier for name in drawn.keys]
    with engine.session() as session:
        frame = Frame(session, relation, request, above)
        drawing = _Drawing(frame, request, sample_sizes(frame, request, engine))
        chosen = drawing.choose()
        weight = next((alias for alias, name in frame.names.items() if name == "weight"), None)
        with session.stream(
            "sampling/sample",
            frame=frame.rows,
            units=frame.units,
            unit_keys=frame.keys + frame.cluster,
            cluster=frame.cluster,
            chosen=chosen,
            names={alias: name for alias, name in frame.names.items() if alias != weight},
            added=added,
            with_replacement="draw" in added,
            number=request.number,
            weight=weight,
        ) as batches:
            rows = spooled(batches, batches.schema)
    if not rows.num_rows:
        warn("No unit was drawn, so the sample is empty. Raise n or rate.")
    strata, cluster = _keys(request, _added_ids(request, relation, pairs=False))
    return Drawn(rows, frame.inputs, strata + cluster, *drawing.design(*_keys(request, ids)))


def _added_ids(request: Request, relation: Relation, pairs: bool = True) -> list[str]:
    """The numbers needed beside the frame's own columns. `pairs` are listed by such numbers."""

    def numbered(ids: Sequence[Column]) -> bool:
        # An expression may mean something else on the sample, whose padded codes are text.
        return not all(find_column(str(column.text), relation.columns) for column in ids)

    paired = pairs and request.method.scheme == "sampford"
    stratum = ["stratum"] if request.strata and (paired or numbered(request.strata)) else []
    if request.method.scheme == "replaced":
        return [*stratum, "draw"]
    return stratum + ["unit"] * (paired or numbered(request.cluster))


def _keys(request: Request, ids: Sequence[str]) -> tuple[list[str], list[str]]:
    """The sample's columns for its strata and its units: the added ids, or else its own."""

    def named(given: Sequence[Column], *instead: str) -> list[str]:
        added = [f"{name}_{request.number}" for name in instead if name in ids]
        return added or [str(column.text) for column in given]

    return named(request.strata, "stratum"), named(request.cluster, "unit", "draw")


class _Drawing:
    def __init__(self, frame: Frame, request: Request, n: Floats) -> None:
        self._frame, self._request, self._n = frame, request, n
        self._session = frame.session
        self._without_replacement = request.method.scheme != "replaced"
        self._joint: pa.Table | None = None
        units = floats(frame.table["units"])
        whole = (n == units) & self._without_replacement
        self._certain = np.where(whole, units, 0)
        total = floats(frame.table["total"])
        if not ((total > 1e-290) & (total < 1e290)).all():
            raise QueryError("The sizes are too large or small to compute with. Rescale size.")
        self._size(np.where(whole, np.inf, n / total))
        while request.method.unequal and self._without_replacement:
            found = self._session.fetch("sampling/certain", steps=self._steps)
            certain, rest = floats(found["certain"]), floats(found["rest"])
            if not (certain > self._certain).any():
                break
            self._certain = certain
            if (lost := np.flatnonzero((certain >= n) & (rest > 0))).size:
                raise QueryError(
                    f"Beside the largest, some sizes are too small ever to be drawn, in "
                    f"{frame.places(lost.tolist())}. Raise the smallest, as with greatest."
                )
            self._size(np.where(rest > 0, (n - certain) / np.where(rest > 0, rest, 1), np.inf))

    def _size(self, scale: Floats) -> None:
        """Give each unit the probability size × its stratum's scale."""
        frame = self._frame
        given = {"stratum": frame.table["stratum"], "n": self._n, "scale": scale}
        table = pa.table(given | {"certain": self._certain.astype(np.int64)})
        if self._request.method.scheme != "independent":
            table = table.set_column(1, "n", table["n"].cast(pa.int64()))
        self._given = self._session.put("plan", table)
        context = {"units": frame.units, "strata": frame.strata, "keys": frame.keys}
        sized = self._session.render(
            "sampling/sized",
            given=self._given,
            without_replacement=self._without_replacement,
            **context,
        )
        self._steps = {"sized": sized}

    def choose(self) -> str:
        """The table of the units drawn."""
        session, request, steps = self._session, self._request, dict(self._steps)
        scheme = request.method.scheme
        if scheme == "sampford":
            return self._sampford()
        if scheme in ("systematic", "replaced"):
            steps["lined_up"] = session.render(
                "sampling/lined_up",
                order=request.order,
                without_replacement=self._without_replacement,
            )
        context = {
            "steps": steps,
            "stream": request.stream,
            "strata": self._frame.strata,
            "given": self._given,
        }
        chosen = session.stage(f"sampling/{scheme}", narrowed=True, **context)
        if scheme == "ranked" and session.count(chosen) < self._n.sum():
            return session.stage("sampling/ranked", narrowed=False, **context)
        return chosen

    def _sampford(self) -> str:
        counts = ints(self._frame.table["units"])
        if counts.sum() > MOST_SAMPFORD_UNITS:
            raise QueryError(
                f"'sampford' holds every unit's size in memory, and takes {MOST_SAMPFORD_UNITS:,} "
                "units at most. 'pareto' is nearly the same, and has no limit."
            )
        table = self._session.fetch("sampling/listed", steps=self._steps)
        unit, stratum, probability = (
            ints(table["unit"]),
            ints(table["stratum"]),
            floats(table["probability"]),
        )
        exact = 0 < self._n @ (self._n - 1) / 2 <= MOST_PAIRS
        chosen, pairs = [], []
        for places in np.split(np.arange(len(unit)), np.cumsum(counts)[:-1]):
            drawn, open_ = places[probability[places] == 1], places[probability[places] < 1]
            if open_.size:
                design = Sampford(probability[open_])
                picks = design.draw(f"{self._request.stream}:sampford:{stratum[places[0]]}")
                drawn = np.concatenate([open_[picks], drawn])
            chosen.append(drawn)
            if exact:
                joint = np.outer(probability[drawn], probability[drawn])
                if open_.size:
                    joint[: len(picks), : len(picks)] = design.joint(picks)
                a, b = np.triu_indices(len(drawn), 1)
                columns = [stratum[drawn[a]], unit[drawn[a]], unit[drawn[b]], joint[a, b]]
                pairs.append(
                    pa.table(columns, ["stratum_1", "cluster_a", "cluster_b", "probability"])
                )
        self._joint = pa.concat_tables(pairs).combine_chunks() if exact else None
        return self._session.put("chosen", table.take(np.concatenate(chosen)))

    def design(self, strata: list[str], cluster: list[str]) -> tuple[Stage, str | None]:
        """The stage as it will be analysed, and what about that is approximate."""
        request, method = self._request, self._request.method
        probability = f"probability_{request.number}"
        if method.scheme == "replaced":
            return Stage(strata=strata, cluster=cluster), None
        if method.scheme == "independent":
            return Stage(
                strata=strata, cluster=cluster, probability=probability, variance="poisson"
            ), None
        if not method.unequal:
            return Stage(strata=strata, cluster=cluster, rate=probability), method.approximation
        uncertain = self._n - self._certain
        # A stratum's one uncertain unit gives no variance. Its pairs would hide that.
        if self._joint is not None and not ((uncertain == 1) & (self._certain > 0)).any():
            return Stage(
                strata=strata, cluster=cluster, probability=probability, joint=self._joint
            ), None
        # Certain units would pull on the mean that Brewer's form measures the others from.
        strata = strata + [f"({probability} = 1)"] * bool(self._certain.any())
        stage = Stage(strata=strata, cluster=cluster, probability=probability, variance="brewer")
        return stage, method.approximation or "variances are approximate: Brewer's"
