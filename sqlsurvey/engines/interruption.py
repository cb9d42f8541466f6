"""Let Ctrl-C stop a query that does not look for signals."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")
_Jobs = SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]


class Runner:
    """Does work on another thread, so that the main one is free to take a signal.

    DuckDB can miss a signal for as long as one of its tasks lasts, which may be the whole query.
    One thread serves until `close`, since a new one would add a third to a small query's time.
    """

    def __init__(self, stop: Callable[[], object]) -> None:
        """`stop` is called to end the work after a signal."""
        self._stop = stop
        self._jobs: _Jobs | None = None

    def run(self, work: Callable[[], Result]) -> Result:
        if threading.current_thread() is not threading.main_thread():
            return work()  # Only the main thread gets signals.
        outcome: Future[Result] = Future()
        try:
            self._started().put((work, outcome))
            # A wait with no end would miss a signal that the system hands to another thread.
            while not wait([outcome], 0.1).done:
                pass
        except BaseException:
            outcome.cancel()
            while not outcome.done():
                # A second Ctrl-C must not leave the query running on a cursor that is closing.
                with suppress(KeyboardInterrupt):
                    self._stop()  # Again and again, since the query may not have begun.
                    wait([outcome], 0.05)
            raise
        return outcome.result()

    def close(self) -> None:
        if self._jobs is not None:
            self._jobs.put(None)
            self._jobs = None

    def _started(self) -> _Jobs:
        if self._jobs is None:
            self._jobs = SimpleQueue()
            try:
                threading.Thread(target=_serve, args=(self._jobs,), daemon=True).start()
            except BaseException:
                self.close()
                raise
        return self._jobs


def _serve(jobs: _Jobs) -> None:
    while job := jobs.get():
        _do(*job)
        del job  # Its result may be large.


def _do(work: Callable[[], Result], outcome: Future[Result]) -> None:
    if outcome.set_running_or_notify_cancel():
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)
