"""Draw a sample from a frame, with the design that its analysis needs."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.basics.safe_writing import PathLike, writable
from sqlsurvey.data.opening import connect
from sqlsurvey.design.values import Design, Names, Stage
from sqlsurvey.errors import QueryError, counted
from sqlsurvey.report.characters import printable
from sqlsurvey.report.formats import rows_format, write_rows
from sqlsurvey.sampling.draw import Drawn, draw
from sqlsurvey.sampling.stage import MethodName, Selection, read_request
from sqlsurvey.survey import Survey


@checks_arguments
class Sample:
    """The rows that `select` drew, in the frame's order.

    Each row also has `weight`, and for the stages `probability_1`, `probability_2` and so on.
    """

    def __init__(
        self, stages: Sequence[tuple[Selection, Drawn]], resources: dict[str, Any]
    ) -> None:
        self._stages = tuple(stages)
        self._inputs = tuple(path for _, drawn in stages for path in drawn.inputs)
        self._resources = resources
        self._rows = stages[-1][1].rows

    @property
    def design(self) -> Design:
        """The design to analyse the rows with, also once answers have been joined to them."""
        return Design("weight", stages=[drawn.stage for _, drawn in self._stages])

    def to_arrow(self) -> pa.Table:
        """The rows."""
        return self._rows

    def survey(self) -> Survey:
        """The rows and their design, ready for estimates."""
        survey = Survey(self._rows, self.design, **self._resources)
        survey._dataset = replace(survey._dataset, remarks=self._remarks, other_inputs=self._inputs)
        return survey

    def select(
        self,
        method: MethodName,
        *,
        n: float | Any = None,
        rate: float | None = None,
        strata: Names | None = None,
        cluster: Names | None = None,
        size: Names | None = None,
        order: Names | None = None,
        seed: int | None = None,
    ) -> "Sample":
        """Draw the next stage, inside each cluster drawn so far.

        `method`, `n`, `rate`, `strata`, `cluster`, `size` and `order` are as for the function
        `select`. `seed` is by default that of the stage before.
        """
        last, _ = self._stages[-1]
        if not last.cluster:
            raise QueryError(
                "The stage before drew rows, so there is nothing inside them. Give it cluster."
            )
        seed = last.seed if seed is None else seed
        request = read_request(method, last.number + 1, n, rate, strata, cluster, size, order, seed)
        return _extended(self._rows, request, self._stages, self._resources)

    def write(self, path: PathLike) -> None:
        """Save the rows to `path` as .csv or .parquet, and beside them the design.

        For `sample.csv` that is `sample.design.toml`, which `Design.load` reads, with any joint
        probabilities in `sample.joint.parquet`.
        """
        rows_format(path)
        first, *later = self.design.stages
        design_path, joint_path = (
            Path(path).with_suffix(s) for s in (".design.toml", ".joint.parquet")
        )
        for beside in [design_path, *[joint_path] * (first.joint is not None)]:
            writable(beside, self._inputs)

        def save_design() -> None:
            stage = first
            if first.joint is not None:
                write_rows(first.joint.to_reader(), joint_path, self._inputs)
                arguments: dict[str, Any] = vars(first) | {"joint": joint_path}
                stage = Stage(**arguments)
            Design("weight", stages=[stage, *later]).save(design_path)

        write_rows(self._rows.to_reader(), path, self._inputs, save_design)

    @property
    def _remarks(self) -> tuple[str, ...]:
        return tuple(
            f"Stage {request.number} is {request.name}, so {drawn.approximation}"
            for request, drawn in self._stages
            if drawn.approximation
        )

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self._rows.__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return int(self._rows.num_rows)

    def __repr__(self) -> str:
        lines = [f"Sample of {counted(len(self), 'row')}"]
        for request, _ in self._stages:
            given = {"strata": request.strata, "cluster": request.cluster, "size": [request.size]}
            said = [f"{k} {' × '.join(c.name for c in v if c)}" for k, v in given.items() if any(v)]
            parts = [request.name, *said, f"seed {request.seed}"]
            lines.append(f"Stage {request.number}: {', '.join(parts)}")
        return "\n".join(map(printable, [*lines, *self._remarks]))


@checks_arguments
def select(
    frame: Any,
    method: MethodName,
    *,
    n: float | Any = None,
    rate: float | None = None,
    strata: Names | None = None,
    cluster: Names | None = None,
    size: Names | None = None,
    order: Names | None = None,
    seed: int,
    memory_limit: str | None = None,
    threads: int | None = None,
) -> Sample:
    """Draw a sample from a frame, which is any source and may be larger than memory.

    Args:
        frame: The list of the population, as anything that a `Survey` takes as its source.
        method: With equal probabilities, "srs", "srs-wr", "bernoulli" or "systematic". In
            proportion to `size`, "poisson", "pps-wr", "pps-systematic", "pareto" or "sampford".
        n: How many units to draw in each stratum: a number, a dict by stratum, or a table from
            `planning.allocate`. Give this or `rate`.
        rate: The share of each stratum's units to draw.
        strata: The column or columns that give a unit's stratum.
        cluster: The columns that identify the units to draw, each with all its rows. Without
            them, rows are drawn.
        size: The column to draw in proportion to. A cluster's size is the sum over its rows, and by
            default their number.
        order: The columns that the systematic methods sort by. The default is the frame's order.
        seed: The same seed and rows, in the same order, always give the same sample.
        memory_limit: Such as "500MB". Work that needs more goes to disk.
        threads: How many threads to use. The default is one for each core.

    Example:
        select("examples/apipop.csv", "srs", n=50, strata="stype", seed=1).survey().mean("api00")
    """
    request = read_request(method, 1, n, rate, strata, cluster, size, order, seed)
    return _extended(frame, request, (), {"memory_limit": memory_limit, "threads": threads})


def _extended(
    frame: Any,
    request: Selection,
    earlier: Sequence[tuple[Selection, Drawn]],
    resources: dict[str, Any],
) -> Sample:
    engine, relation = connect(frame, **resources)
    with closing(engine):
        drawn = draw(engine, relation, request, [drawn for _, drawn in earlier])
    return Sample([*earlier, (request, drawn)], resources)
