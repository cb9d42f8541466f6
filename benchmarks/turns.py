"""Time several tools in turns, so that a slow spell of the machine falls on all alike."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from processes import Worker, WorkerError

TURNS = 3
MOST_IN_A_TURN = 10


@dataclass
class Entrant:
    """One tool on one job."""

    worker: Worker
    job: dict[str, Any]
    runs: list[float] = field(default_factory=list)
    answer: dict[str, Any] = field(default_factory=dict)
    spent: float = 0.0
    finished: bool = False

    def take_turn(self, limit: float, enough: float) -> None:
        """A warm-up, since an idle process gives up its memory, and then the runs that count."""
        try:
            warm_up = self._run(limit)
            if not self.runs and warm_up > enough:
                self.runs, self.finished = [warm_up], True  # Too long to repeat.
                return
            runs = [self._run(limit)]
            while warm_up + sum(runs) < enough / TURNS and len(runs) < MOST_IN_A_TURN:
                runs.append(self._run(limit))
            self.runs += runs
            self.spent += warm_up + sum(runs)
            self.finished = self.spent > enough
        except (TimeoutError, WorkerError) as error:
            self.worker.stop()
            self.runs, self.finished = [], True
            self.answer = {"over": limit} if isinstance(error, TimeoutError) else {"note": "failed"}

    def result(self) -> dict[str, Any]:
        timed = {"seconds": statistics.median(self.runs), "runs": self.runs} if self.runs else {}
        return self.answer | timed

    def _run(self, limit: float) -> float:
        self.answer = self.worker.run(self.job, limit)
        return float(self.answer["seconds"])


def take_turns(entrants: Sequence[Entrant], limit: float, enough: float) -> None:
    """Time each for about `enough` seconds."""
    for _ in range(TURNS):
        for entrant in entrants:
            if not entrant.finished:
                entrant.take_turn(limit, enough)
