"""Draw a bar on standard error while a call is taking long."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, ClassVar
from weakref import WeakSet

PATIENCE = 2.0
"""Seconds before a bar appears."""
_REDRAW_SECONDS = 0.2
_MAX_LINE_WIDTH = 66

Poll = Callable[[], tuple[int, float | None]]
"""Returns the running query's number, and its completed fraction or None if that is unknown."""


def is_wanted(progress: bool | None) -> bool:
    """Whether to draw a bar: as the user chose, or by default if standard error is a terminal."""
    if progress is not None:
        return progress
    with suppress(AttributeError, ValueError):
        return sys.stderr.isatty()
    return False


@contextmanager
def bar(poll: Poll) -> Iterator[None]:
    """Draw a progress bar from another thread while the block runs, and erase it afterwards."""
    done = threading.Event()
    watcher = threading.Thread(target=_watch, args=(poll, done), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def _watch(poll: Poll, done: threading.Event) -> None:
    """Wait for `PATIENCE` seconds, then redraw the bar until `done` is set, and erase it."""
    start = time.monotonic()
    if done.wait(PATIENCE):
        return
    # A closed stream must not fail the call.
    with suppress(OSError, ValueError), closing(_new_meter()) as meter:
        while not meter.disable:  # The user can turn tqdm off with TQDM_DISABLE.
            step, share = poll()
            percent = "" if share is None else f" {share:4.0%} of"
            meter.desc = f"{percent} step {step}, {time.monotonic() - start:.0f} s"
            meter.n, meter.ncols = min(share or 0, 1), _line_width()
            meter.refresh(nolock=True)
            if done.wait(_REDRAW_SECONDS):
                break
        meter.clear(nolock=True)


def _new_meter() -> Any:
    """A tqdm bar on standard error that draws only when it is refreshed."""
    from tqdm import tqdm

    class Meter(tqdm):  # type: ignore[type-arg]
        """Shares no state with the user's own bars, and starts no monitor thread."""

        monitor_interval = 0
        _instances: ClassVar[WeakSet[Any]] = WeakSet()

    Meter.set_lock(threading.RLock())  # The default lock would create a system semaphore.
    return Meter(
        total=1,
        file=sys.stderr,
        bar_format="sqlsurvey [{bar}]{desc}",
        ascii=" #",
        nrows=2,  # Otherwise tqdm hides the bar on a terminal that reports no size.
        leave=False,
        delay=math.inf,
    )


def _line_width() -> int:
    """The bar's width, kept below the window's because a line that wraps can't be redrawn."""
    columns = 0
    with suppress(AttributeError, OSError, ValueError):
        columns = os.get_terminal_size(sys.stderr.fileno()).columns
    return min((columns or 80) - 1, _MAX_LINE_WIDTH)
