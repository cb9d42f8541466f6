"""Write a survey's rows with their final weights, and a design file for analysing them."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import reduce
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.safe_writing import PathLike, writable
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.data.relation import ROW_NUMBER, ScannedTable, Wrapper, by_column, unused_name
from sqlsurvey.data.rows.columns import Column, columns
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.writing.programs import PROGRAMS, Program
from sqlsurvey.data.writing.variables import Variable
from sqlsurvey.data.writing.writer import check_names, write_variables
from sqlsurvey.design import files
from sqlsurvey.design.values import to_arguments
from sqlsurvey.engines.base import Session, resource_errors
from sqlsurvey.errors import DataError, QueryError, listing, require_choice
from sqlsurvey.estimation import written_design
from sqlsurvey.report.formats import write_rows
from sqlsurvey.weighting.nonresponse import Nonresponse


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


def save_weights(
    dataset: Dataset, path: PathLike, drop: object, design: PathLike | None, nonrespondents: bool
) -> None:
    """Write the rows in the source's order, with the columns not dropped and `final_weight`."""
    check_paths(path, design, dataset.paths)
    require_choice("nonrespondents", nonrespondents, (True, False))
    dataset.refuse_imputations("write")
    dataset.refuse_subpopulation("write")
    asked = dict.fromkeys(str(column.text) for column in columns("drop", drop, least=0))
    dropped = [*by_column("drop", asked, dataset.columns, dataset.relation.name), *dataset.left_out]
    kept = [name for name in dataset.selected if name not in dropped]
    added = written_design.weight_names(dataset)
    if taken := [name for name in kept if name.lower() in added]:
        raise QueryError(
            f"The source already has {listing(taken)}, which writing would add. Drop it, or rename "
            "it in the source, as with SELECT * RENAME."
        )
    if program := PROGRAMS.get(Path(path).suffix.lower()):
        check_names(program, [*kept, *added])
    steps = [step for step in dataset.steps if isinstance(step, Nonresponse) and not nonrespondents]
    responded = [step.responded for step in steps]
    with dataset.engine.session() as session:
        if design is not None:
            written_design.require_possible(session, dataset, dropped)
        scanner = _scanner(session, dataset, kept)
        scanner.check()
        design_file: AbstractContextManager[None] = nullcontext()
        if design is not None:
            arguments = to_arguments(written_design.design_of_file(scanner, kept))
            design_file = files.saving(arguments, design, dataset.paths)
        # `resource_errors` is innermost, so a full scratch disk isn't blamed on the design file.
        with design_file, resource_errors():
            if program:
                _write_for(program, scanner, kept, responded, path)
            else:
                with _stream(scanner, kept, responded) as batches:
                    write_rows(batches, path, dataset.paths)
        written_design.warn_of_disclosure(session, dataset, dropped)
        if any(step.response for step in steps):
            written_design.warn_of_needed_nonrespondents(dataset)


def _scanner(session: Session, dataset: Dataset, names: Sequence[str]) -> Scanner:
    """A scanner that reads the columns `names` as they are to be written.

    A column is read as a category to keep its spelling, such as 06. Columns of statistical files
    are not: they have no spellings, and their value labels would cost a join for each column.
    """
    stored = dataset.relation.display_formats
    plain = [Column(name) for name in names if name in stored]
    return Scanner(session, dataset, (), plain, [Column(n) for n in names if n not in stored])


@contextmanager
def _stream(
    scanner: Scanner, kept: Sequence[str], responded: Sequence[Column]
) -> Iterator[pa.RecordBatchReader]:
    """The columns `kept` and the weights, on the rows where all of `responded` are true."""
    weights, (first, *later) = scanner.weights, scanner.weight_batches()
    titles = dict(zip(weights.all, written_design.weight_names(scanner.dataset), strict=True))

    def replicates(batch: Sequence[int]) -> dict[str, str]:
        return {weights.replicates[n]: titles[weights.replicates[n]] for n in batch}

    def opened(rows: Rows, names: dict[str, str]) -> pa.RecordBatchReader:
        rows.numbered = True
        return stack.enter_context(scanner.session.stream_in_order(rows.steps, names))

    rows = scanner.rows_with_replicates(first)
    names = rows.keep(kept, scanner.dataset.keys()) | {"weight": titles["weight"]}
    aliases = (rows.add("responded", rows.reader.condition(column)) for column in responded)
    conditions = {one: unused_name(one, [*names.values(), *titles.values()]) for one in aliases}
    with ExitStack() as stack:
        stream = opened(rows, names | replicates(first) | conditions)
        if others := [opened(scanner.rows_with_replicates(b), replicates(b)) for b in later]:
            stream = _side_by_side([stream, *others])
        yield _respondents(stream, list(conditions.values())) if conditions else stream


def _side_by_side(streams: Sequence[pa.RecordBatchReader]) -> pa.RecordBatchReader:
    """The columns of some streams that have the same rows, in batches of the same lengths."""
    schema = pa.schema(field for stream in streams for field in stream.schema)
    batches = (
        pa.record_batch([column for batch in alike for column in batch.columns], schema)
        for alike in zip(*streams, strict=True)
    )
    return pa.RecordBatchReader.from_batches(schema, batches)


def _respondents(stream: pa.RecordBatchReader, conditions: list[str]) -> pa.RecordBatchReader:
    """The rows on which the columns `conditions` are all true, without those columns."""
    # A dictionary would take the values of the rows left out into the file, so it becomes text.
    schema = pa.schema(
        field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
        for field in stream.schema
        if field.name not in conditions
    )

    def filtered(batch: pa.RecordBatch) -> pa.RecordBatch:
        responded = reduce(pc.and_, (batch[name] for name in conditions))
        return batch.select(schema.names).filter(responded).cast(schema)

    return pa.RecordBatchReader.from_batches(schema, filter(len, map(filtered, stream)))


def _write_for(
    program: Program,
    scanner: Scanner,
    kept: Sequence[str],
    responded: Sequence[Column],
    path: PathLike,
) -> None:
    """Write the rows for SPSS or Stata, with their labels, formats and user-missing codes."""
    session, dataset, reader = scanner.session, scanner.dataset, scanner.reader
    # A derived column that only renames another takes over its labels and codes.
    inputs = {name: reader.value(Column(name)) for name in kept}
    origins = {n: one.sources[0] for n, one in inputs.items() if one.sources and not one.computed}
    # A code that was kept as a value in the design must not turn missing in the written file.
    in_design = written_design.columns_needed(session, dataset)
    missing = dataset.relation.user_missing([o for n, o in origins.items() if n not in in_design])
    documentation, formats = dataset.relation.documentation, dataset.relation.display_formats
    variables = []
    for name, origin in ((name, origins.get(name, "")) for name in kept):
        title, labels = documentation.get(origin, ("", reader.codebook(Column(name))))
        codes = None if name in in_design else missing.get(origin)
        variables.append(Variable(name, title, labels, codes, formats.get(origin, "")))
    variables += [
        Variable(name, f"Replicate weight {n}" if n else "Final weight")
        for n, name in enumerate(written_design.weight_names(dataset))
    ]
    if missing:
        kept = [*kept, ROW_NUMBER]
        scanner = _scanner(session, replace(dataset, relation=_Numbered(dataset)), kept)
    memory_limit = session.memory_limit()
    with _stream(scanner, kept, responded) as stream:
        write_variables(program, stream, variables, memory_limit, path, dataset.paths)


class _Numbered(Wrapper):
    """Offers `ROW_NUMBER` as a column, by which each row finds its user-missing codes."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__(dataset.relation, "numbered")
        self.columns = (*self.columns, ROW_NUMBER)

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        return self._relation.scan(session, columns, keys)
