"""Run a tool in a process of its own, with a time limit, and learn its peak memory."""

import json
import os
import select
import signal
import subprocess
import sys
from typing import Any, Self


class WorkerError(Exception):
    """The worker ended without an answer. Its own message is on standard error."""


def megabytes(peak: int) -> int:
    """From `ru_maxrss`, which is in bytes on macOS and in kibibytes elsewhere."""
    return round(peak * (1 if sys.platform == "darwin" else 1024) / 1e6)


class Worker:
    """A program in `workers/`. `peak_mb` is known once its `with` block has ended."""

    def __init__(self, command: list[str]) -> None:
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        self.peak_mb = 0

    def __enter__(self) -> Self:
        self.versions: str = self._answer(None)["versions"]
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        if self._process.returncode is not None:
            return
        os.kill(self._process.pid, signal.SIGKILL)  # Popen.kill might reap it, and lose its usage.
        _pid, self._process.returncode, usage = os.wait4(self._process.pid, 0)
        self.peak_mb = megabytes(usage.ru_maxrss)
        self._input.close()
        self._output.close()

    def run(self, job: dict[str, Any], limit: float | None = None) -> dict[str, Any]:
        self._input.write(json.dumps(job).encode() + b"\n")
        self._input.flush()
        return self._answer(limit)

    def _answer(self, limit: float | None) -> dict[str, Any]:
        if not select.select([self._output], [], [], limit)[0]:
            raise TimeoutError
        if not (line := self._output.readline()):
            raise WorkerError(f"{self._process.args!r} ended without an answer.")
        return dict(json.loads(line))
