"""Translate a query by making its estimates now."""

from contextlib import suppress

import pyarrow as pa

from sqlsurvey.basics.notes import Note
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.groups import Domains
from sqlsurvey.core.options import Settings
from sqlsurvey.core.scan import Request
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.terms import EVERY_ROW
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import ColumnRef, Node, WindowCall, reference, rewritten
from sqlsurvey.engines.trees.queries import Select, Subquery, TableRef, named_table
from sqlsurvey.errors import QueryError, SurveyError, listing, warn
from sqlsurvey.report.formats import write_rows
from sqlsurvey.surveysql.query.answering import Answer, EstimatingSelect
from sqlsurvey.surveysql.query.group_figures import evaluated, key_labels
from sqlsurvey.surveysql.query.lookups import Lookup
from sqlsurvey.surveysql.query.statement import Item
from sqlsurvey.surveysql.scripts.translation import Translator

_MANY_GROUPS, _FEW_ROWS = 10, 5
_PLAIN_TO_SEE = (Note.NO_ROWS, Note.PART_UNDEFINED)


class Running(Translator):
    """A translator for one statement. Afterwards `finish` warns of the estimates' notes."""

    sees_groups = True
    notes: tuple[str, ...] = ()
    _tables: tuple[str, ...] = ()

    def figures(self, estimating: EstimatingSelect, outer: Select) -> Select:
        answer = Answer(estimating, Settings(), None)
        if self.is_reused and all(f.name == "estimate" for f in estimating.table.figures.values()):
            _require_estimates(estimating, answer.domains.count)
        for name, figure in estimating.table.figures.items():
            title = estimating.table.estimates[figure.estimate].name
            for note, mask in answer.estimated(name).figures.notes.items():
                matters = _matters(note, figure.name, answer.estimated(name).fit)
                if matters and mask.any() and note not in _PLAIN_TO_SEE:
                    self.notes += (f"{title} ({int(mask.sum()):,} of {len(mask):,}): {note.text}",)
        outer, columns = _with_keys_meanings(outer, answer)
        return outer.but(source=self.result(pa.table(columns)).but(alias="figures"))

    def result(self, rows: pa.Table) -> TableRef:
        self._tables += (self.session.put("figures", rows),)
        return named_table(self._tables[-1])

    def rows(self, dataset: Dataset, names: list[str]) -> TableRef:
        dataset.refuse_imputations("A SELECT of rows")
        path = self.session.folder() / "rows.parquet"
        with dataset.engine.session() as session:
            where, columns = dataset.subpopulation, [*map(Column, names)]
            rows = Rows(
                Reader(session, dataset.relation, where, columns, dataset.definitions), where
            )
            rows.numbered = True
            kept = rows.keep(names, [key for key in dataset.keys() if key.text in names])  # noqa: SIM118
            if where:
                rows.then("subpopulation", "surveysql/scripts/kept")
            with session.stream_in_order(rows.steps, kept) as batches:
                write_rows(batches, path, ())
        return named_table(str(path))

    def lookup(self, sql: str) -> Lookup:
        return Lookup(sql, self.session.run(sql))

    def close(self) -> None:
        """Leave none of the small tables for later statements to see."""
        for name in self._tables:
            with suppress(SurveyError):  # A failure may have aborted the transaction.
                self.session.run(f"DROP VIEW temp.{name}")

    def finish(self) -> None:
        if notes := list(dict.fromkeys(self.notes)):
            warn(f"Some figures have notes. {listing(notes, None, '. ')}.")


def _require_estimates(estimating: EstimatingSelect, groups: int) -> None:
    """Refuse groups that look like households, whose weighted sums are no household's own."""
    if groups < _MANY_GROUPS:
        return
    dataset, scope = estimating.dataset.copies()[0], estimating.scope
    with dataset.engine.session() as session:
        scanner = Scanner(session, dataset, scope.where, categories=scope.by)
        # Every stage's units lie in those of the first stage that has clusters.
        clusters = next((s.unit_keys for s in scanner.stages if not s.element_sampling), [])
        [scan] = scanner.scans([Request(keys=(*scope.by, *clusters))])
    members = scan.groups.members(Domains(scope.by))
    counts = scan.counts(EVERY_ROW)
    is_small = (members @ counts <= _FEW_ROWS) | ((members @ (counts > 0) == 1) & bool(clusters))
    if len(is_small) >= _MANY_GROUPS and is_small.mean() > 0.5:
        raise QueryError(
            f"Most of these {len(is_small):,} groups have at most {_FEW_ROWS} rows or lie in one "
            "cluster, so they look like households, and their aggregates are weighted. To roll "
            "rows up, select from unweighted(s). If they are estimates, say so by selecting n or "
            "se of one, as in n(count(*))."
        )


def _matters(note: Note, figure: str, fit: Fit) -> bool:
    """True if a note on an estimate bears on the figure of it that the query shows."""
    if figure == "estimate":
        return note in fit.notes
    if note.columns:
        return figure.removesuffix("_value") in note.columns
    return figure not in ("n", "weighted_n", "df")


def _with_keys_meanings(outer: Select, answer: Answer) -> tuple[Select, dict[str, pa.Array]]:
    """Work out the expressions in keys that have labels or an order, which DuckDB would not see."""
    domains, columns = answer.domains, dict(answer.columns)
    special = {
        *key_labels(domains, columns),
        *(f"key_{n}" for n, order in enumerate(domains.orders) if order),
    }
    found: list[Item] = []

    def change(part: Node) -> Node | None:
        inner = list(nodes(part)) if part.is_expression else []
        names = {one.names[-1] for one in inner if isinstance(one, ColumnRef)}
        is_row_level = not any(isinstance(one, WindowCall | Subquery) for one in inner)
        if len(inner) == 1 or not is_row_level or not names & special:
            return None
        bare = rewritten(part, lambda one: reference(one.names[-1]) if one.names else None)
        found.append(Item(part.alias or "An expression in the groups' keys", bare))
        return reference("figures", f"found_{len(found) - 1}").but(alias=part.alias)

    if special:
        outer = rewritten(outer, change)
    if found:
        table = evaluated(columns, domains, values=found)
        columns |= {name: table[name] for name in table.column_names if name != "domain"}
    return outer, columns
