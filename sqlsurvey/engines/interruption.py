"""Let Ctrl-C stop a running query, even while the engine is not checking for signals."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")
_Jobs = SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]


class Runner:
    """Runs work on a helper thread, so that the main thread is free to handle Ctrl-C.

    DuckDB can miss a signal for as long as one of its tasks lasts, which may be the whole query.
    The thread is reused until `close`, since starting one would add a third to a small query's
    time.
    """

    def __init__(self, stop: Callable[[], object]) -> None:
        """`stop` is called to end the work after a signal."""
        self._stop = stop
        self._jobs: _Jobs | None = None

    def run(self, work: Callable[[], Result]) -> Result:
        """Return the result of `work()`. If interrupted, stop the work and wait for it to end."""
        if threading.current_thread() is not threading.main_thread():
            return work()  # Only the main thread gets signals.
        outcome: Future[Result] = Future()
        try:
            self._job_queue().put((work, outcome))
            # Waiting without a timeout would miss a signal that is delivered to another thread.
            while not wait([outcome], 0.1).done:
                pass
        except BaseException:
            outcome.cancel()
            while not outcome.done():
                # A second Ctrl-C must not leave the query running on a cursor that is closing.
                with suppress(KeyboardInterrupt):
                    self._stop()  # Repeated, since the query may not have begun yet.
                    wait([outcome], 0.05)
            raise
        return outcome.result()

    def close(self) -> None:
        if self._jobs is not None:
            self._jobs.put(None)
            self._jobs = None

    def _job_queue(self) -> _Jobs:
        """The queue of jobs, after starting the helper thread if it is not yet running."""
        if self._jobs is None:
            self._jobs = SimpleQueue()
            try:
                threading.Thread(target=_serve, args=(self._jobs,), daemon=True).start()
            except BaseException:
                self.close()
                raise
        return self._jobs


def _serve(jobs: _Jobs) -> None:
    """The helper thread's loop, which ends when it receives None."""
    while job := jobs.get():
        _run_job(*job)
        del job  # Its result may be large.


def _run_job(work: Callable[[], Result], outcome: Future[Result]) -> None:
    if outcome.set_running_or_notify_cancel():
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)
