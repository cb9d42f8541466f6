"""Save a survey's rows with the weights that its estimates use, and the design that suits them."""

from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from sqlsurvey.basics.safe_writing import PathLike, writable
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.design import files
from sqlsurvey.design.values import to_arguments
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import DataError, QueryError, listing
from sqlsurvey.estimation import written_design
from sqlsurvey.report.formats import write_rows
from sqlsurvey.rows.columns import Column, columns
from sqlsurvey.sources.base import ROW_NUMBER, Scan, Wrapper, by_column
from sqlsurvey.writing.programs import PROGRAMS, Program
from sqlsurvey.writing.variables import Variable
from sqlsurvey.writing.writer import check_names, check_size, write_variables


def check_paths(path: PathLike, design: PathLike | None, inputs: Sequence[PathLike]) -> None:
    """Refuse outputs that can't be written, before any work."""
    target = writable(path, inputs)
    if Path(path).suffix.lower() not in (".parquet", ".csv", *PROGRAMS):
        raise QueryError(
            "Rows are saved as .parquet or .csv, or as .sav for SPSS or .dta for Stata, unlike "
            f"{Path(path).name!r}."
        )
    if design is not None and writable(design, inputs) == target:
        raise DataError(f"The rows and their design can't both be {path}. Give each its own path.")


def save_weights(dataset: Dataset, path: PathLike, drop: object, design: PathLike | None) -> None:
    """Write every row in the source's order, with the columns not dropped and `final_weight`."""
    check_paths(path, design, dataset.paths)
    dataset.refuse_imputations("write")
    asked = dict.fromkeys(str(column.text) for column in columns("drop", drop, least=0))
    dropped = list(by_column("drop", asked, dataset.columns, dataset.relation.name))
    kept = [name for name in dataset.columns if name not in dropped]
    added = written_design.weight_names(dataset)
    if taken := [name for name in kept if name.lower() in added]:
        raise QueryError(
            f"The source already has {listing(taken)}, which writing would add. Drop it, or rename "
            "it in the source, as with SELECT * RENAME."
        )
    if program := PROGRAMS.get(Path(path).suffix.lower()):
        check_names(program, kept)
    with dataset.engine.session() as session:
        if design is not None:
            written_design.require_possible(session, dataset, dropped)
        scanner = Scanner(session, dataset, categories=map(Column, kept))
        scanner.check()
        design_file: AbstractContextManager[None] = nullcontext()
        if design is not None:
            arguments = to_arguments(written_design.design_of_file(scanner, kept))
            design_file = files.saving(arguments, design, dataset.paths)
        with design_file:
            if program:
                check_size(program, scanner.design.rows, len(kept) + len(added))
                write_variables(program, _variables(scanner, program, kept), path, dataset.paths)
            else:
                with _stream(scanner, kept) as batches:
                    write_rows(batches, path, dataset.paths)
        written_design.warn_of_disclosure(session, dataset, dropped)


def _stream(scanner: Scanner, kept: Sequence[str]) -> AbstractContextManager[pa.RecordBatchReader]:
    rows = scanner.rows()
    scanner.weights.add_replicates(rows)
    rows.numbered = True
    names = rows.keep(kept, scanner.dataset.keys()) | dict(
        zip(scanner.weights.all, written_design.weight_names(scanner.dataset), strict=True)
    )
    return scanner.session.stream("rows/in_order", steps=rows.steps, names=names)


def _variables(scanner: Scanner, program: Program, kept: Sequence[str]) -> list[Variable]:
    """The columns to write, in memory, with their labels and user-missing codes."""
    dataset, reader = scanner.dataset, scanner.reader
    # A derived column that only renames another takes over its labels and codes.
    inputs = {name: reader.value(Column(name)) for name in kept}
    origins = {n: one.sources[0] for n, one in inputs.items() if one.sources and not one.computed}
    # A code that was kept as a value in the design must not turn missing in the written file.
    in_design = written_design.columns_needed(scanner.session, dataset)
    missing = dataset.relation.user_missing([o for n, o in origins.items() if n not in in_design])
    read = list(kept)
    if missing:
        read.append(ROW_NUMBER)
        numbered = replace(dataset, relation=_Numbered(dataset))
        scanner = Scanner(scanner.session, numbered, categories=map(Column, read))
    with _stream(scanner, read) as stream:
        batches, count = [], 0
        for batch in stream:
            check_size(program, count := count + len(batch), batch.num_columns - bool(missing))
            batches.append(batch)
        table = pa.Table.from_batches(batches, stream.schema)
    places = table[ROW_NUMBER].to_pylist() if missing else []
    documentation, variables = dataset.relation.documentation, []
    for name, origin in ((name, origins.get(name, "")) for name in kept):
        title, labels = documentation.get(origin, ("", reader.codebook(Column(name))))
        codes = None if name in in_design else missing.get(origin)
        codes = codes and replace(codes, codes=[codes.codes[place] for place in places])
        variables.append(Variable(name, table[name], title, labels, codes))
    return variables + [
        Variable(name, table[name], f"Replicate weight {n}" if n else "Final weight")
        for n, name in enumerate(written_design.weight_names(dataset))
    ]


class _Numbered(Wrapper):
    """Offers `ROW_NUMBER` as a column, by which each row finds its user-missing codes."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__(dataset.relation, "numbered")
        self.columns = (*self.columns, ROW_NUMBER)

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> Scan:
        return self._relation.scan(session, columns, keys)
