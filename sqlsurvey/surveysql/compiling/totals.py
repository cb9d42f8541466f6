"""The sums that a compiled query needs, and the steps that take the source's rows to cells."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlsurvey.core.dataset import Dataset, Scope
from sqlsurvey.core.groups import KEPT, KeyAliases, read_key
from sqlsurvey.core.stages import DesignCounts, design_keys, ids_of, read_design, stages_of
from sqlsurvey.core.term_sql import TermWriter
from sqlsurvey.core.terms import EVERY_ROW, Operand, Term, ValidRows, Writer
from sqlsurvey.core.weights import Weights
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.surveysql.compiling.symbolic import ONE, Symbolic, Workings, times


@dataclass(frozen=True)
class Centre:
    """An operand: a variable's mean in the row's domain. Squares about it keep their digits."""

    alias: str

    def sql(self, writer: Writer) -> str:
        return self.alias


class CompiledTotals:
    """Collects the weighted totals and the counts of rows that some estimates are made of."""

    def __init__(self, reader: Reader, dataset: Dataset, scope: Scope, has_windows: bool) -> None:
        self.stages, self.weights = stages_of(dataset.design), Weights(dataset)
        self.render, self.macros = reader.session.render, reader.session.macros
        self.workings = Workings(self.macros)
        self.summands: dict[str, str] = {}
        """For each total's column, its unweighted value on a row."""
        self.counts: dict[str, str] = {}
        """For each count's column, the condition that a row is in it."""
        self.centres: dict[str, str] = {}
        """For each mean that rows are centred on, the variable."""
        self.extremes: dict[str, tuple[str, str]] = {}
        """For each column with a least or greatest value: `min` or `max`, and a row's value."""

        self._rows = rows = Rows(reader, scope.where)
        self._derives_weight = dataset.design.weight is None
        read_design(rows, self.stages)
        if self._derives_weight:
            last = self.stages[-1]
            strata = {"table": f"strata_{last.number}"}
            rows.then("weighted", "core/design/weight", strata=strata, stage=last, name="weight")
        else:
            self.weights.read(rows, _not_counted, keep_nan=False)
        if dataset.design.replicates:
            self.weights.read_given(rows)
        self._writer = TermWriter(rows, self.weights, frozenset())

        self.keys = [read_key(rows, column) for column in scope.by]
        self.sets = {_mask(kept, len(self.keys)): kept for kept in scope.sets or ()}
        """Each grouping set's keys, by SQL's mask for it."""
        element_sampling = bool(self.stages) and self.stages[-1].element_sampling
        self.row_id = ["row_id"] if self.sets and has_windows and element_sampling else []
        """The column that numbers sampled rows, if a window may add up a row's grouping sets."""
        if self.sets:
            self._repeat_for_sets()
        self.float_keys = {
            column.name: key.value
            for column, key in zip(scope.by, self.keys, strict=True)
            if reader.value(column).kind == "float" and not reader.label(column)
        }
        """The alias of each key that could be infinite, by the key's name."""
        aliases = dict.fromkeys(alias for key in self.keys for alias in key.both)
        kept, summed = [KEPT] if scope.where else [], ["summed"] if self.sets else []
        self.aliases = [*kept, *summed, *aliases]
        """The columns that tell domains apart."""
        self.total(EVERY_ROW.one)

    @property
    def once(self) -> str:
        """The condition that takes each row once, though grouping sets repeat it."""
        return f"summed = {next(iter(self.sets))}" if self.sets else "TRUE"

    def total(self, term: Term) -> Symbolic:
        column = self._writer.column(term)
        name = f"total_{column or 'weight'}"
        self.summands[name] = column or ONE
        return Symbolic(self.workings, name, {name: ONE})

    def is_condition(self, y: Operand) -> bool:
        return isinstance(y, Column) and self._rows.reader.value(y).kind == "boolean"

    def count(self, valid: ValidRows) -> str:
        """The column that counts the valid rows."""
        condition = self._writer.condition(valid)
        name = f"n_{condition or 'all'}"
        self.counts[name] = condition or "TRUE"
        return name

    def range(self, term: Term) -> tuple[str, str]:
        """The columns with a term's least and greatest value, on valid rows that have a weight."""
        column, is_valid = self._writer.column(term) or ONE, self._writer.condition(term.valid)
        value = f"CASE WHEN weight <> 0 AND {is_valid or 'TRUE'} THEN {column} END"
        least, greatest = f"least_{column}", f"greatest_{column}"
        self.extremes |= {least: ("min", value), greatest: ("max", value)}
        return least, greatest

    def centre(self, y: Operand, valid: ValidRows) -> Centre:
        value = f"CASE WHEN {self._writer.test(valid) or 'TRUE'} THEN {self._writer.sql(y)} END"
        known = {sql: alias for alias, sql in self.centres.items()}
        alias = known.get(value, f"centre_{len(known) + 1}")
        self.centres[alias] = value
        return Centre(alias)

    def steps(self) -> dict[str, str]:
        """The steps up to `cells`, `units` and each stage's strata. Call this once, at the end."""
        rows = self._rows
        if self.centres:
            rows.then(
                "centred", "surveysql/compiling/centred", centres=self.centres, keys=self.aliases
            )
        self._writer.add_steps()
        steps = list(rows.steps.items())
        last = steps[-1][0]
        if self.stages and self.stages[-1].element_sampling:
            steps.append(("row_totals", self._row_totals(last)))
        steps.append(("cells", self._cells(last, self.aliases, self._aggregates())))
        if not self._derives_weight:
            sample = f"cells WHERE {self.once}" if self.sets else "cells"
            return dict(steps) | self._design(sample)
        # The weights come from the strata's counts, so those are taken first.
        counted = self._cells("inputs", [], {"positive": "TRUE", "total_weight": "count(*)"})
        at = list(dict(steps)).index("weighted")
        design = {"unweighted_cells": counted} | self._design("unweighted_cells")
        return dict(steps[:at]) | design | dict(steps[at:])

    def _repeat_for_sets(self) -> None:
        given, columns = self.keys, {}
        self.keys = []
        for n, key in enumerate(given):
            shown = f"label_{n}" if key.shown != key.value else f"by_{n}"
            self.keys.append(KeyAliases(f"by_{n}", shown, key.order))
            for alias, source in zip(self.keys[-1].both, key.both, strict=True):
                columns[alias] = (
                    f"CASE WHEN summed & {self.bit(n, len(given))} = 0 THEN {source} END"
                )
        self._rows.then(
            "in_sets",
            "surveysql/compiling/in_sets",
            masks=list(self.sets),
            columns=columns,
            row_id=self.row_id,
        )

    @staticmethod
    def bit(key: int, count: int) -> int:
        """The bit of SQL's mask that is set where a key is summed over."""
        return 1 << (count - 1 - key)

    def _aggregates(self) -> dict[str, str]:
        found = {"positive": self.weights.is_valid}
        for name, condition in self.counts.items():
            found[name] = "count(*)" if condition == "TRUE" else self.macros.count_if(condition)
        for name, value in self.summands.items():
            found[name] = f"sum({times('weight', value)})"
            for replicate in self.weights.replicates:
                found[f"{replicate}_{name}"] = f"sum({times(replicate, value)})"
        if replicates := self.weights.replicates:
            lacking = " OR ".join(f"{replicate} IS NULL" for replicate in replicates)
            found["n_lacking_replicates"] = self.macros.count_if(lacking)
        for name, (function, value) in self.extremes.items():
            found[name] = f"{function}({value})"
        return found | {alias: f"max({alias})" for alias in self.centres}

    def _cells(self, rows: str, keys: list[str], aggregates: dict[str, str]) -> str:
        by_unit = self.stages and not self.stages[-1].element_sampling
        keys, positive = design_keys(self.stages) + keys, aggregates["positive"]
        return self.render(
            "core/scan/cells",
            steps={"sample": f"SELECT * FROM {rows}"},
            keys=keys,
            grouped=keys if positive == "TRUE" else [*keys, positive],
            whose="one sampled unit's" if by_unit else "one stratum's" if self.stages else "the",
            aggregates={"n_rows": "count(*)"} | aggregates,
        )

    def _row_totals(self, rows: str) -> str:
        columns = {"positive": self.weights.is_valid}
        columns |= {name: f"CAST({test} AS INTEGER)" for name, test in self.counts.items()}
        columns |= {name: times("weight", value) for name, value in self.summands.items()}
        keys = design_keys(self.stages) + self.row_id + self.aliases
        return self.render("surveysql/compiling/row_totals", rows=rows, keys=keys, columns=columns)

    def _design(self, cells: str) -> dict[str, str]:
        stages, ids = self.stages, ids_of(self.stages)
        keys = design_keys(stages)
        steps = {
            "units": self.render("core/design/units", cells=cells, keys=keys, weight="total_weight")
        }
        for stage in stages:
            steps[f"strata_{stage.number}"] = self.render(
                "core/design/strata",
                units="units",
                stage=stage,
                ids=ids,
                parents=f"strata_{stage.number - 1}",
            )
        return steps


def _mask(kept: Sequence[int], count: int) -> int:
    return sum(CompiledTotals.bit(key, count) for key in range(count) if key not in kept)


def _not_counted() -> DesignCounts:
    raise AssertionError("Only a derived weight needs the design's counts.")
