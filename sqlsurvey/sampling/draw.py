"""Draw one stage of a sample, and work out the `Stage` with which to analyse it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, ints
from sqlsurvey.data.objects.arrow import spooled
from sqlsurvey.data.relation import Relation
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.names import find_column
from sqlsurvey.design.values import Stage
from sqlsurvey.engines.base import Engine
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.errors import QueryError, argument, listing, warn
from sqlsurvey.sampling.frame import Frame
from sqlsurvey.sampling.sampford import Sampford
from sqlsurvey.sampling.sizes import sample_sizes
from sqlsurvey.sampling.stage import Selection

MAX_SAMPFORD_UNITS = 20_000_000
MAX_PAIRS = 5_000_000


@dataclass(frozen=True)
class Drawn:
    """The sample's rows after one stage of selection, and the design of that stage."""

    rows: pa.Table
    inputs: Sequence[Path]
    keys: Sequence[str]
    """The columns of `rows` that identify this stage's units."""
    stage: Stage
    approximation: str | None
    """A note for the user if the probabilities or variances are approximate."""


def draw(engine: Engine, relation: Relation, request: Selection, earlier: Sequence[Drawn]) -> Drawn:
    """Draw the stage `request` from `relation`, within the units of the `earlier` stages."""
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
        selector = _Selector(frame, request, sample_sizes(frame, request, engine))
        chosen = selector.choose()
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
        warn(
            "No unit was drawn, so the sample is empty. Raise "
            + argument("n")
            + " or "
            + argument("rate")
            + "."
        )
    strata, cluster = _keys(request, _added_ids(request, relation, pairs=False))
    return Drawn(rows, frame.inputs, strata + cluster, *selector.design(*_keys(request, ids)))


def _added_ids(request: Selection, relation: Relation, pairs: bool = True) -> list[str]:
    """Which of the id columns "stratum", "unit" and "draw" must be added to the sample.

    An id is added where the frame has no plain column for it. With `pairs`, so are those by which
    Sampford's joint probabilities are listed.
    """

    def numbered(ids: Sequence[Column]) -> bool:
        # An expression may mean something else on the sample, whose padded codes are text.
        return not all(find_column(str(column.text), relation.columns) for column in ids)

    paired = pairs and request.method.scheme == "sampford"
    stratum = ["stratum"] if request.strata and (paired or numbered(request.strata)) else []
    if request.method.scheme == "replaced":
        return [*stratum, "draw"]
    return stratum + ["unit"] * (paired or numbered(request.cluster))


def _keys(request: Selection, ids: Sequence[str]) -> tuple[list[str], list[str]]:
    """The sample's stratum and unit columns: the added ids, or else the frame's own."""

    def named(given: Sequence[Column], *instead: str) -> list[str]:
        added = [f"{name}_{request.number}" for name in instead if name in ids]
        return added or [str(column.text) for column in given]

    return named(request.strata, "stratum"), named(request.cluster, "unit", "draw")


class _Selector:
    """Computes the inclusion probabilities of one stage, and selects its units.

    Without replacement, a unit whose probability would exceed 1 is taken with certainty, and the
    other probabilities are scaled up. This repeats until no new certainty units appear.
    """

    def __init__(self, frame: Frame, request: Selection, n: Floats) -> None:
        self._frame, self._request, self._n = frame, request, n
        self._session = frame.session
        self._without_replacement = request.method.scheme != "replaced"
        self._joint: pa.Table | None = None
        units = floats(frame.table["units"])
        whole = (n == units) & self._without_replacement
        self._certain = np.where(whole, units, 0)
        total = floats(frame.table["total"])
        if not ((total > 1e-290) & (total < 1e290)).all():
            raise QueryError(
                "The sizes are too large or small to compute with. Rescale "
                + argument("size")
                + "."
            )
        self._set_probabilities(np.where(whole, np.inf, n / total))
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
            self._set_probabilities(
                np.where(rest > 0, (n - certain) / np.where(rest > 0, rest, 1), np.inf)
            )

    def _set_probabilities(self, scale: Floats) -> None:
        """Set each unit's inclusion probability to its size times its stratum's `scale`."""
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
        """Select the units, and return the name of the engine's table that lists them."""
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
        if scheme == "replaced":
            # The points are a table so that DuckDB knows their number. Where DuckDB expects few,
            # its join compares every point with every unit.
            points = session.stage("sampling/points", stream=request.stream, given=self._given)
            return session.stage("sampling/replaced", steps=steps, points=points)
        context = {"steps": steps, "stream": request.stream, "strata": self._frame.strata}
        chosen = session.stage(f"sampling/{scheme}", narrowed=True, **context)
        if scheme == "ranked" and session.count(chosen) < self._n.sum():
            return session.stage("sampling/ranked", narrowed=False, **context)
        return chosen

    def _sampford(self) -> str:
        """Select by Sampford's method, and keep the joint probabilities of a small sample."""
        counts = ints(self._frame.table["units"])
        if counts.sum() > MAX_SAMPFORD_UNITS:
            raise QueryError(
                f"'sampford' holds every unit's size in memory, and takes {MAX_SAMPFORD_UNITS:,} "
                "units at most. 'pareto' is nearly the same, and has no limit."
            )
        table = self._session.fetch("sampling/listed", steps=self._steps)
        unit, stratum, probability = (
            ints(table["unit"]),
            ints(table["stratum"]),
            floats(table["probability"]),
        )
        exact = 0 < self._n @ (self._n - 1) / 2 <= MAX_PAIRS
        chosen, pairs = [], []
        for places in np.split(np.arange(len(unit)), np.cumsum(counts)[:-1]):
            drawn, noncertain = places[probability[places] == 1], places[probability[places] < 1]
            if noncertain.size:
                design = Sampford(probability[noncertain])
                picks = design.draw(f"{self._request.stream}:sampford:{stratum[places[0]]}")
                drawn = np.concatenate([noncertain[picks], drawn])
            chosen.append(drawn)
            if exact:
                joint = np.outer(probability[drawn], probability[drawn])
                if noncertain.size:
                    joint[: len(picks), : len(picks)] = design.joint(picks)
                a, b = np.triu_indices(len(drawn), 1)
                columns = [stratum[drawn[a]], unit[drawn[a]], unit[drawn[b]], joint[a, b]]
                pairs.append(
                    pa.table(columns, ["stratum_1", "cluster_a", "cluster_b", "probability"])
                )
        self._joint = pa.concat_tables(pairs).combine_chunks() if exact else None
        return self._session.put("chosen", table.take(np.concatenate(chosen)))

    def design(self, strata: list[str], cluster: list[str]) -> tuple[Stage, str | None]:
        """The `Stage` for the sample's analysis, and a note if its variance is approximate."""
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
        # A stratum with one non-certainty unit has no variance estimate. Joint probabilities would
        # hide that, so Brewer's approximation is used instead.
        if self._joint is not None and not ((uncertain == 1) & (self._certain > 0)).any():
            return Stage(
                strata=strata, cluster=cluster, probability=probability, joint=self._joint
            ), None
        # Certainty units get their own strata, so that they don't shift the mean in Brewer's
        # formula.
        strata = strata + [f"({probability} = 1)"] * bool(self._certain.any())
        stage = Stage(strata=strata, cluster=cluster, probability=probability, variance="brewer")
        return stage, method.approximation or "variances are approximate: Brewer's"
