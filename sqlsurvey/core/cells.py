"""Build the query of a scan, which `Scanner` then runs."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from sqlsurvey.core.groups import key_aliases, read_key
from sqlsurvey.core.scan import CellColumns, Request
from sqlsurvey.core.stages import StageColumns, design_keys, ids_of
from sqlsurvey.core.term_sql import TermWriter
from sqlsurvey.core.terms import Term
from sqlsurvey.data.rows.columns import Column


class CellQuery:
    """The keys and the aggregates of `core/scan/cells.sql`."""

    def __init__(
        self,
        writer: TermWriter,
        stages: Sequence[StageColumns],
        request: Request,
        terms: Iterable[Term],
    ) -> None:
        """`terms` are those to total. A scan that only counts the design has none."""
        self.writer, self.request, self._stages = writer, request, stages
        self.keys = {key: read_key(writer.rows, key) for key in request.keys}
        self.columns = CellColumns(centered=request.finished)
        self.patterns: dict[Term, str | None] = {}
        """After `add_replicates`, for a term that counts rows: the key that marks its cells."""
        self.replicated: dict[Term, str] = {}
        """After `add_replicates`, for any other term: the column of its unweighted value."""
        self._aggregates: dict[str, str] = {}
        self._summands: dict[str, str] = {}
        self._of_rows = False
        for term in terms:
            self._add_total(term)
        uses = Counter(writer.column(term) for term in self.columns.totals)
        writer.much_used |= {column for column, count in uses.items() if column and count > 4}

    def add_products(self) -> None:
        """Keep the covariances within each cell, for a last stage whose units are rows."""
        columns, self._of_rows = self.columns, True
        valid = {column: term.valid for term, column in columns.totals.items()}
        for a, b in columns.pairs(self.request.together):
            name = columns.products[a, b] = f"product_{len(columns.products) + 1}"
            if not columns.centered and valid[a].excludes(valid[b]):
                columns.zero_products.add(name)
                continue
            x, y = self._summands[a], self._summands[b]
            centered = f"count(*) * covar_pop(coalesce({x}, 0), coalesce({y}, 0))"
            self._aggregates[name] = centered if columns.centered else f"sum(({x}) * ({y}))"

    def add_replicates(self, keep_nan: bool) -> None:
        """Total a few terms under each of the source's replicate weights.

        Rows that are valid for the same terms share a cell, so one sum of each replicate's weights
        serves every count.
        """
        writer = self.writer
        for term in self.request.terms:
            if term.value == 1:
                self.patterns[term] = writer.condition(term.valid)
            else:
                self.replicated[term] = writer.column(term) or ""
        writer.much_used |= {*self.replicated.values()}
        replicates = writer.weights.read_given(
            writer.rows, None, keep_nan, len(self.replicated) > 1
        )
        for replicate in replicates:
            self._aggregates[f"{replicate}_weight"] = f"sum({replicate})"
            for column in self.replicated.values():
                self._aggregates[f"{replicate}_{column}"] = f"sum({replicate} * {column})"
        present = " AND ".join(f"{replicate} IS NOT NULL" for replicate in replicates)
        self._aggregates["complete_rows"] = f"count(CASE WHEN {present} THEN 1 END)"

    def context(self, keep_nan: bool) -> dict[str, Any]:
        """The template's arguments, once the writer has finished the rows."""
        rows, weights, by_unit = self.writer.rows, self.writer.weights, self.request.by_unit
        positive = "TRUE" if weights.are_positive(rows.reader, keep_nan) else weights.is_valid
        whose = "one stratum's" if self._of_rows else "one sampled unit's"
        if not (by_unit and self._stages):
            whose = "the"
            # Rows that lack an id are no part of the design, and must make no group here either.
            names = self._stages[-1].ids if self._stages else {}
            if tests := [
                f"{alias} IS NOT NULL"
                for alias in ids_of(self._stages)
                if not rows.reader.is_complete(Column(names[alias]), False)
            ]:
                positive = f"CASE WHEN {' AND '.join(tests)} THEN {positive} END"
        patterns = dict.fromkeys(filter(None, self.patterns.values()))
        keys = [*design_keys(self._stages) * by_unit, *key_aliases(rows, [*self.keys]), *patterns]
        return {
            "steps": rows.steps,
            "keys": keys,
            "whose": whose,
            "grouped": [*keys, *[positive] * (positive != "TRUE")],
            "aggregates": {"positive": positive, "n_rows": "count(*)"}
            | self._aggregates
            | {weights.design_total: f"sum({weights.design})"},
        }

    def _add_total(self, term: Term) -> None:
        weight, column = self.writer.sql(term.weight), self.writer.column(term)
        summand = f"{weight} * {column}" if column else weight
        name = f"total_{column or 'weight'}"
        if self._summands.get(name, summand) != summand:
            name += "_by_" + re.sub(r"\W+", "_", weight).lower()
        self._summands[name] = summand
        self.columns.totals[term], self._aggregates[name] = name, f"sum({summand})"
        condition, self.columns.counts[term.valid] = self.writer.condition(term.valid), "n_rows"
        if tests := [*filter(None, [condition]), *self.writer.weights.still_in]:
            name = self.columns.counts[term.valid] = f"n_{condition or 'still_in'}"
            # In a large table of cells, `count` is quicker than `count_if`.
            count_if = self.writer.rows.session.macros.count_if
            needed = tests == [condition] and self.writer.deciding_input(term.valid)
            self._aggregates[name] = f"count({needed})" if needed else count_if(" AND ".join(tests))
