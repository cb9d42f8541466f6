"""Refuse a source whose own query drops sampled units or repeats sampled rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.queries.tracing import ROW_BITS, Choice, Trace
from sqlsurvey.data.relation import Definition, RowChanges
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.names import ColumnNames
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.design.values import Quantity, counted_stages
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import DataError, DesignError, QueryError, argument, counted


def _or_state(example: str) -> str:
    """The advice that ends each refusal, with an example of a source that needs no change."""
    return (
        f"If the source's rows are the sample just as they stand, as for {example}, give "
        + argument("whole_sample", True)
        + "."
    )


@dataclass(frozen=True)
class _StageKeys:
    """The SQL expressions that identify a stage's strata and units."""

    strata: tuple[str, ...]
    """Strata are sampled independently, so a whole one may go."""
    unit: tuple[str, ...]
    """Empty if the units are rows."""


def require_whole_sample(session: Session, dataset: Dataset, reader: Reader) -> None:
    """Check once for each survey. Given replicates have the right variance on any rows left."""
    if dataset.whole_sample:
        return
    weight = _sources(dataset, reader, [dataset.design.weight or 1])
    ids = _sources(dataset, reader, [key.text for key in dataset.keys()])  # noqa: SIM118
    checked = (dataset.relation.stacked, weight, ids)
    if checked in dataset.found_whole:
        return
    with session.reading():
        definition = dataset.relation.definition(session, [*weight, *ids])
        if isinstance(definition, RowChanges):
            _require_same_rows(definition, dataset)
        elif definition:
            check = _Check(session, definition, weight, ids, dataset.relation.stacked)
            try:
                check.run(list(_stage_keys(dataset, session)))
            except (QueryError, DataError) as error:
                raise DesignError(
                    "Can't tell whether the source's query drops or repeats sampled rows. Make "
                    "it plainer, and give "
                    + argument("where", "...")
                    + " for a subpopulation. "
                    + _or_state("a whole file")
                ) from error
    dataset.found_whole.add(checked)


def _require_same_rows(changes: RowChanges, dataset: Dataset) -> None:
    """A server's plan does not show which rows were lost, so any loss is refused."""
    if changes.repeats:
        raise DesignError(
            "The source's query repeats rows, which counts their weights again. Join a table that "
            "has one row for each key. " + _or_state("events joined to their people")
        )
    if changes.drops and not dataset.design.replicates:
        raise DesignError(
            "A filter or a join in the source may drop sampled units from the design, so standard "
            "errors would be wrong. Keep every row in the source, with LEFT JOIN for a join, and "
            "give "
            + argument("where", "...")
            + " for a subpopulation. "
            + _or_state("one year of a panel")
        )


def _sources(dataset: Dataset, reader: Reader, given: Iterable[Quantity]) -> tuple[str, ...]:
    """The source's columns, in lower case, that some of the design's expressions read."""
    names = (name for text in given for name in reader.value(Column(text)).sources)
    return tuple(name.lower() for name in names if name in dataset.relation.columns)


def _stage_keys(dataset: Dataset, session: Session) -> Iterator[_StageKeys]:
    names = ColumnNames(session, dataset.relation.name, dataset.relation.columns)

    def sql(given: Iterable[str]) -> tuple[str, ...]:
        # An expression may fail on the very rows that the query drops.
        return tuple(f"TRY({names.resolve(Column(text)).sql})" for text in given)

    above: tuple[str, ...] = ()
    for stage in counted_stages(dataset.design):
        strata = above + sql(stage.strata)
        above = strata + sql(stage.cluster)
        yield _StageKeys(strata, above if stage.cluster else ())


@dataclass(frozen=True)
class _Check:
    session: Session
    definition: Definition
    weight: tuple[str, ...]
    ids: tuple[str, ...]
    stacked: str | None

    def run(self, stages: Sequence[_StageKeys]) -> None:
        trace = self._without_repeats(stages[0].strata if stages else ())
        for stage in stages if trace.may_drop else ():
            keys = {"strata": stage.strata, "unit": stage.unit}
            found = self._row("lost_units", trace, every=trace.every, row_bits=ROW_BITS, **keys)
            if lost := int(found["lost"]):
                raise DesignError(
                    "A filter or a join in the source drops "
                    f"{counted(lost, 'sampled cluster' if stage.unit else 'sampled row')} from "
                    "the design, so standard errors would be wrong. Keep every row in the "
                    "source, with LEFT JOIN for a join, and give "
                    + argument("where", "...")
                    + " for a subpopulation. "
                    + _or_state("one year of a panel")
                )

    def _without_repeats(self, strata: Sequence[str]) -> Trace:
        """The trace of a table of the design whose rows the query does not repeat."""
        trace = self._trace("weight")
        if not trace.may_repeat:
            return trace
        found = self._row("repeated_rows", trace, strata=strata)
        if not found["repeats"]:
            return trace
        # The weights may be looked up in a small table, by stratum or by class.
        trace = self._trace("other" if found["one_row_a_stratum"] else "design")
        if not self._row("repeated_rows", trace, strata=strata)["repeats"]:
            return trace
        raise DesignError(
            "A join in the source repeats sampled rows, which adds "
            f"{counted(int(found['repeats']), 'row')} and counts their weights again. Join a "
            "table that has one row for each key, such as a GROUP BY of it. For copies of an "
            "imputed sample, use "
            + argument("stacked", of="imputed")
            + ". "
            + _or_state("events joined to their people")
        )

    def _trace(self, choice: Choice) -> Trace:
        def columns(table: str) -> list[str]:
            if run := self.definition.run:
                return list(run(f"FROM {table} LIMIT 0").column_names)
            return list(self.session.schema("data/rows", table=table, columns=()))

        return Trace(self.definition.tree, self.weight, self.ids, choice, columns)

    def _row(self, template: str, trace: Trace, **context: Any) -> dict[str, Any]:
        context |= {
            "kept": trace.kept,
            "weight": [*map(quote, self.weight)],
            "copy": self.stacked and quote(self.stacked),
        }
        if run := self.definition.run:
            return dict(run(self.session.render(f"data/{template}", **context)).to_pylist()[0])
        return self.session.records(f"data/{template}", **context)[0]
