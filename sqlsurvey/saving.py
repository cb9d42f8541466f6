"""Save a survey's rows with the weights that its estimates use."""

from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.errors import QueryError, listing
from sqlsurvey.reduction.dataset import Dataset, Scope
from sqlsurvey.reduction.reducer import Reducer, Request
from sqlsurvey.report.formats import rows_format, write_rows
from sqlsurvey.rows.columns import Column
from sqlsurvey.statistics.terms import Variable


def save_weights(dataset: Dataset, path: PathLike) -> None:
    """Write every row and column in the source's order, and `final_weight`."""
    rows_format(path)
    columns = [Column(name) for name in dataset.relation.columns]
    added = ["final_weight", *(f"final_weight_{n + 1}" for n in range(len(dataset.replicates)))]
    if taken := [column.name for column in columns if column.name.lower() in added]:
        raise QueryError(
            f"The source already has {listing(taken)}, which writing would add. Rename it in the "
            "source, as with SELECT * RENAME."
        )
    with dataset.engine.session() as session:
        reducer = Reducer(session, dataset, Scope(), [], columns)
        reducer.release(reducer.reduce(Request([Variable()])))  # For its checks.
        rows = reducer.rows()
        rows.numbered = True
        names = rows.keep(dataset.relation.columns, dataset.keys()) | dict(
            zip(reducer.weights.all, added, strict=True)
        )
        with session.stream("rows/in_order", steps=rows.steps, names=names) as batches:
            write_rows(batches, path, dataset.paths)
