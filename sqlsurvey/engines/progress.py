"""Draw a bar on standard error while a call is taking long."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

PATIENCE = 2.0
"""Seconds before a bar appears."""
_WIDTH = 30
_WORDS = len("sqlsurvey [] 100% of step 10, 100 s")

Poll = Callable[[], tuple[int, float | None]]
"""Gives the number of the running query, and the share of it that is done if that is known."""


def is_wanted(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    with suppress(AttributeError, ValueError):
        return sys.stderr.isatty()
    return False


@contextmanager
def bar(poll: Poll) -> Iterator[None]:
    """Watch from another thread, and leave the line empty afterwards."""
    done = threading.Event()
    watcher = threading.Thread(target=_watch, args=(poll, done), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def _watch(poll: Poll, done: threading.Event) -> None:
    start, longest, pause = time.monotonic(), 0, PATIENCE
    with suppress(OSError, ValueError):  # A closed stream must not fail the call.
        while not done.wait(pause):
            room = _room()
            line = _line(*poll(), time.monotonic() - start, room)
            longest, pause = min(max(longest, len(line)), room), 0.2
            print(f"\r{line:<{longest}}", end="", file=sys.stderr, flush=True)
        if longest:
            print(f"\r{'':<{longest}}\r", end="", file=sys.stderr, flush=True)


def _room() -> int:
    """How long a line may be. One that wraps can't be drawn over."""
    columns = 0
    with suppress(AttributeError, OSError, ValueError):
        columns = os.get_terminal_size(sys.stderr.fileno()).columns
    return (columns or 80) - 1


def _line(step: int, share: float | None, seconds: float, room: int) -> str:
    width = max(5, min(_WIDTH, room - _WORDS))
    if share is None:
        filled, percent = " " * (int(seconds * 5) % (width - 2)) + "###", ""
    else:
        filled, percent = "#" * int(share * width), f" {share:4.0%} of"
    return f"sqlsurvey [{filled:<{width}}]{percent} step {step}, {seconds:.0f} s"[:room]
