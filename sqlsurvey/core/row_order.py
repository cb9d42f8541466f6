"""Put rows in an order that depends on their values, and not on their place in a file."""

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.stages import ids_of
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.engines.base import Session


def telling_columns(session: Session, dataset: Dataset) -> tuple[Column, ...]:
    """Enough of the first columns to sort the rows as all the columns would. Often that is one."""
    every, count = tuple(map(Column, dataset.relation.columns)), 1
    while count < len(every):
        scanner = Scanner(session, dataset, columns=every[:count])
        rows = scanner.rows()
        values = [rows.add("order", rows.reader.value(column)) for column in every[:count]]
        keys = ids_of(scanner.stages) + list(dict.fromkeys(values))
        if not session.records("variance/resampling/ties", steps=rows.steps, keys=keys)[0]["tied"]:
            break
        count *= 3
    return every[:count]
