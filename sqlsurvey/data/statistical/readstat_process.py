"""Run pyreadstat in a process of its own, since a damaged file can crash its C parser.

The process runs this file as a script, so the file imports nothing from sqlsurvey. It is started
on first use, serves one request at a time, and ends when its input closes.
"""

import atexit
import io
import os
import pickle
import subprocess
import sys
import threading
import warnings
from contextlib import suppress
from importlib import import_module
from typing import Any

_LOCK = threading.Lock()
_PROCESSES: dict[int, "subprocess.Popen[bytes]"] = {}
"""The reader process by its parent's process id, so that a fork never uses its parent's pipes."""

_METADATA = (
    "column_names",
    "file_encoding",
    "missing_ranges",
    "number_rows",
    "original_variable_types",
    "readstat_variable_types",
    "variable_storage_width",
    "variable_value_labels",
    "column_names_to_labels",
)


class ReadstatError(Exception):
    """The file could not be read. The message is pyreadstat's."""


def read(function: str, file: str | bytes, **options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Call a function of pyreadstat on a path or bytes, and return the columns and metadata.

    Numbers come as arrays of doubles, in which NaN is missing, and text as lists. So do numbers
    among which `user_missing` has kept the letter of a special missing value.
    """
    with _LOCK:
        process = _PROCESSES.get(os.getpid())
        if process is None or process.poll() is not None:
            process = _start()
        assert process.stdin and process.stdout
        try:
            pickle.dump((function, file, options), process.stdin)
            process.stdin.flush()
            answer = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            _stop()
            raise ReadstatError("the reader crashed") from None
        except BaseException:
            _stop()  # Its answer would otherwise go to the next request.
            raise
    if isinstance(answer, str):
        raise ReadstatError(answer)
    return answer[0], answer[1]


def _start() -> "subprocess.Popen[bytes]":
    _stop()
    process = _PROCESSES[os.getpid()] = subprocess.Popen(
        # -P keeps this folder off the path, where a file could hide a standard module.
        [sys.executable, "-P", __file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )
    return process


@atexit.register
def _stop() -> None:
    if process := _PROCESSES.pop(os.getpid(), None):
        with suppress(OSError), process:
            process.kill()


def _serve() -> None:
    """The reader process's loop: answer each pickled request with a result or an error message."""
    # The C library prints warnings to standard output, which would corrupt the pickled answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    warnings.filterwarnings("error", "column .* is duplicated")
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        request = pickle.load(sys.stdin.buffer)
        try:
            answer: Any = _answer(*request)
        except Exception as error:
            answer = str(error) or type(error).__name__
        pickle.dump(answer, answers)
        answers.flush()


def _answer(function: str, file: str | bytes, options: dict[str, Any]) -> Any:
    import numpy as np

    columns, metadata = getattr(import_module("pyreadstat"), function)(
        io.BytesIO(file) if isinstance(file, bytes) else file,
        output_format="dict",
        disable_datetime_conversion=True,
        **options,
    )
    for name, stored in metadata.readstat_variable_types.items():
        tagged = options.get("user_missing") and str in map(type, columns[name])
        if stored != "string" and not tagged:
            columns[name] = np.array(columns[name], np.float64)
    return dict(columns), {name: getattr(metadata, name) for name in _METADATA}


if __name__ == "__main__":
    _serve()
