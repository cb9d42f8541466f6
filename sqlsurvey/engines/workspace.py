"""What a survey holds between calls: a scratch folder, and perhaps a database of its own."""

import os
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlsurvey.engines.base import closed
from sqlsurvey.engines.duckdb_database import Database, abandon
from sqlsurvey.errors import SurveyError


class Workspace:
    """A scratch folder and an optional database, with a count of their users.

    The engine is one user and each running call is another, so closing a survey does not remove
    them from under a call on another thread.
    """

    def __init__(self) -> None:
        try:
            self.scratch = Path(tempfile.mkdtemp(prefix="sqlsurvey-"))
        except OSError as error:
            raise SurveyError(
                "Can't make a folder for scratch files. Free some room, or set the environment "
                f"variable TMPDIR to a folder that has some. ({error.strerror})"
            ) from None
        self.database: Database | None = None
        self._process = os.getpid()
        self._lock = threading.RLock()
        self._users = 1
        self._worked = 0.0

    @contextmanager
    def call(self) -> Iterator[None]:
        """Keep the workspace alive for the length of one call."""
        with self._lock:
            if not self._users:
                raise closed()
            self._users += 1
        start = time.monotonic()
        try:
            yield
        finally:
            self.leave(time.monotonic() - start)

    def leave(self, worked: float = 0) -> None:
        """Remove one user, who worked for `worked` seconds, and clean up after the last."""
        if self._process != os.getpid():
            # After a fork, the folder and the database are still the parent's.
            abandon(self.database)
            return
        with self._lock:
            self._worked += worked
            self._users -= 1
            if self._users:
                return
        try:
            if self.database:
                self.database.end(self._worked)
        finally:
            shutil.rmtree(self.scratch, ignore_errors=True)
