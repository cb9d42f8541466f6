"""Spare later calls the counting and checking of a design whose source has not changed."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

from sqlsurvey.core.stages import DesignCounts
from sqlsurvey.engines.base import Session

_MOST_UNITS = 100_000
"""Beside the scan of a larger sample, counting its units again costs little."""


@dataclass(frozen=True)
class _Remembered:
    source: Hashable
    counts: DesignCounts | None = None
    log: tuple[str, ...] = ()


class DesignMemory:
    """The design's latest counts. Their tables are kept in the engine from the second call on."""

    def __init__(self) -> None:
        self._last = _Remembered(None)

    def recall(self, session: Session, source: Hashable) -> DesignCounts | None:
        """The counts, if they were kept for this version of the source."""
        last = self._last
        if source is None or last.source != source or last.counts is None:
            return None
        session.log += ["-- An earlier call counted the design, as follows.", *last.log]
        return last.counts

    def offer(
        self, session: Session, source: Hashable, counts: DesignCounts, log: list[str]
    ) -> None:
        """Take note of counts that have passed their checks, and of the SQL that made them."""
        # A design that gives a warning must give it on every call.
        warns = counts.unweighted or any(strata.singletons for strata in counts.stages)
        is_large = any(strata.units > _MOST_UNITS for strata in counts.stages)
        if source is None or warns or is_large or not session.can_keep:
            return
        if self._last.source != source:
            self._last = _Remembered(source)
            return
        start = len(session.log)
        stages = tuple(replace(one, table=session.keep(one.table)) for one in counts.stages)
        kept = replace(counts, units_table=session.keep(counts.units_table), stages=stages)
        self._last = _Remembered(source, kept, (*log, *session.log[start:]))
