"""Warn if the source's own query takes rows out of the design."""

from collections.abc import Iterable

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.design.values import Quantity, counted_stages
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import QueryError, counted
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.reader import Reader
from sqlsurvey.sources.base import DesignNames


def warn_of_dropped_rows(session: Session, dataset: Dataset, reader: Reader) -> None:
    """Look once for each survey. Replicates give the right variance whatever rows are left."""
    design = dataset.design
    if design.replicates or dataset.filters_checked.is_set():
        return

    def names(given: Iterable[Quantity]) -> tuple[str, ...]:
        return tuple(name.lower() for text in given for name in reader.value(Column(text)).sources)

    strata = design.stages[0].strata
    computed = any(reader.value(Column(text)).computed for text in strata)
    ids = [name for stage in counted_stages(design) for name in (*stage.strata, *stage.cluster)]
    columns = DesignNames(
        names([design.weight or 1]), names(ids), () if computed else names(strata)
    )
    try:
        with session.reading():
            count = dataset.relation.dropped_rows(session, columns)
        drops = f"drops {counted(count, 'sampled row')}" if count else None
    except QueryError:
        # A few queries can't be taken apart, such as one that joins on a table's rowid.
        drops = "may drop sampled rows"
    dataset.filters_checked.set()
    if drops:
        dataset.engine.warn_once(
            f"A WHERE or a join in the source's query {drops} from the design, which can make "
            "standard errors wrong, and usually too small. Keep every row in the source, with "
            "LEFT JOIN for a join, and give the subpopulation as where=..., or as WHERE in a "
            "query of the survey."
        )
