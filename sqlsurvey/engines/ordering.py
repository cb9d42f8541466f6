"""Put a stream of numbered rows in order, with a few batches in memory.

DuckDB's own sort runs out of memory on rows of hundreds of columns, though it may spill. Its joins
keep the rows nearly in order as a rule, so most streams need no scratch file here.
"""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Generator, Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa

from sqlsurvey.engines.base import resource_errors


def in_order(
    batches: Iterable[pa.RecordBatch], run_length: int, folder: Path
) -> Generator[pa.RecordBatch, None, None]:
    """The rows sorted by their last column, a position from 1, which is left out of the result.

    Rows are gathered in runs of `run_length` consecutive positions. A run is yielded once it and
    all earlier runs are complete. Rows that come more than one run early wait in a file in
    `folder`. If a filter has left gaps in the positions, the later runs wait for the stream's end.
    """
    held: dict[int, list[pa.RecordBatch]] = defaultdict(list)
    offsets: dict[int, list[int]] = defaultdict(list)
    counts: Counter[int] = Counter()
    due = 0
    with resource_errors(), tempfile.TemporaryFile(dir=folder) as early:

        def sorted_run(run: int) -> pa.RecordBatch:
            parts = held.pop(run, [])
            for offset in offsets.pop(run, []):
                early.seek(offset)
                parts += pa.ipc.open_stream(early)
            rows = pa.concat_batches(parts) if len(parts) > 1 else parts[0]
            last = rows.num_columns - 1
            order = np.argsort(np.asarray(rows.column(last)), kind="stable")
            rows = rows.remove_column(last)
            return rows if (np.diff(order) == 1).all() else rows.take(order)

        for batch in batches:
            runs = (np.asarray(batch.column(batch.num_columns - 1)) - 1) // run_length
            for run in np.unique(runs).tolist():
                inside = runs == run
                part = batch if inside.all() else batch.filter(inside)
                counts[run] += len(part)
                if run <= due + 1:
                    held[run].append(part)
                    continue
                offsets[run].append(early.seek(0, 2))
                with pa.ipc.new_stream(early, part.schema) as writer:
                    writer.write(part)
            while counts[due] == run_length:
                yield sorted_run(due)
                due += 1
        yield from map(sorted_run, sorted({*held, *offsets}))
