"""How a worker talks to `compare.py`: one line of JSON in for each job, and one out."""

import gc
import itertools
import json
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

Job = dict[str, Any]
Row = tuple[Any, str, Any, float, float]
"""Domain, variable or term, level or breakdown, estimate and standard error."""
BOUNDS = itertools.count(3)
"""For the filter `RIAGENDR < bound`, which keeps every row, so that no two calls are the same."""


def plain_term(term: str) -> str:
    """A model's term as every tool can name it: `job[1]` and `job_1.0` are both `job1`."""
    return "".join(filter(str.isalnum, term.removesuffix(".0"))).lower()


def serve(
    packages: list[str], work: Callable[[Job], Any], rows_of: Callable[[Job, Any], list[Row]]
) -> None:
    """Time `work` on each job. Putting its result into the common form is not timed."""
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    print(json.dumps({"versions": versions}), flush=True)
    for line in sys.stdin:
        job = json.loads(line)
        gc.collect()
        start = time.perf_counter()
        result = work(job)
        seconds = time.perf_counter() - start
        print(json.dumps({"seconds": seconds, "table": rows_of(job, result)}), flush=True)
        del result
