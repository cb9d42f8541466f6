"""Save a survey's rows with the weights that its estimates use."""

from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.errors import QueryError, listing
from sqlsurvey.report.formats import rows_format, write_rows
from sqlsurvey.rows.columns import Column


def save_weights(dataset: Dataset, path: PathLike) -> None:
    """Write every row and column in the source's order, and `final_weight`."""
    rows_format(path)
    dataset.refuse_imputations("write")
    columns = [Column(name) for name in dataset.columns]
    added = ["final_weight", *(f"final_weight_{n + 1}" for n in range(len(dataset.replicates)))]
    if taken := [column.name for column in columns if column.name.lower() in added]:
        raise QueryError(
            f"The source already has {listing(taken)}, which writing would add. Rename it in the "
            "source, as with SELECT * RENAME."
        )
    with dataset.engine.session() as session:
        scanner = Scanner(session, dataset, categories=columns)
        scanner.check()
        rows = scanner.rows()
        scanner.weights.add_replicates(rows)
        rows.numbered = True
        names = rows.keep(dataset.columns, dataset.keys()) | dict(
            zip(scanner.weights.all, added, strict=True)
        )
        with session.stream("rows/in_order", steps=rows.steps, names=names) as batches:
            write_rows(batches, path, dataset.paths)
