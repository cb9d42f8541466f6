"""Write terms as SQL, and add to a query the steps that they need."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Ints
from sqlsurvey.core.changed_data import require_unchanged
from sqlsurvey.core.groups import Grouping, key_aliases
from sqlsurvey.core.replicate_terms import ByReplicate, GivenReplicate
from sqlsurvey.core.stages import DesignCounts, StageColumns
from sqlsurvey.core.terms import (
    PASSES_NAN,
    PASSES_NULL,
    PRODUCT,
    Condition,
    Intermediate,
    Operand,
    Parameter,
    Term,
    ValidRows,
    Weight,
    Writer,
    carried,
    columns_in,
)
from sqlsurvey.core.weights import Weights
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import NUMERIC
from sqlsurvey.engines.templates import added, number

Showing = dict[ValidRows, set[Column]]
"""For each set of valid rows, the columns whose NaN on those rows would show in a total."""


@dataclass(frozen=True)
class KeyTable:
    """A table of the keys of a grouping's classes, through which parameters reach the rows."""

    name: str
    keys: list[str]
    """The aliases of the keys in that table."""
    group_ids: Ints
    """The `group_id` of one of the table's rows for each combination of the keys."""
    classes: Ints
    """The class of each of those rows."""
    class_count: int


class RowSource(Protocol):
    """A sample's rows, and the tables that a query may join to them. `Scanner` implements it."""

    weights: Weights
    stages: tuple[StageColumns, ...]
    tables: dict["JoinedTable", str]

    @property
    def design(self) -> DesignCounts: ...
    def rows(self) -> Rows: ...
    def key_table(self, grouping: Grouping) -> KeyTable: ...


class JoinedTable(Protocol):
    """A hashable description of a table in the engine, some of whose columns terms can use."""

    @property
    def names(self) -> Sequence[str]: ...

    def join(self, writer: Writer, source: RowSource, aliases: Mapping[str, str]) -> None:
        """Add a step that gives the rows each of `names`, under its alias."""


@dataclass(frozen=True)
class Joined:
    """An operand that is a column of such a table."""

    table: JoinedTable
    name: str

    def sql(self, writer: Writer) -> str:
        return writer.joined(self.table)[self.name]


def _null(rows: Rows) -> str:
    return f"CAST(NULL AS {rows.session.macros.double})"


class ReplicateLookups:
    """The numbers that one query looks up by replicate.

    As a rule each row is repeated for every replicate, which the column `replicate` counts from 0,
    so that the SQL does not grow with the replicates. Set `column` to write one replicate's own.
    """

    def __init__(self, rows: Rows, replicates: Sequence[int], given: Sequence[str]) -> None:
        """`given` has the aliases of those replicates' weights, if the source holds them."""
        self.column: int | None = None
        """The place among `replicates` of the one that is being written, if they are columns."""
        self._rows, self._replicates, self._given = rows, replicates, given
        self._aliases: dict[str, dict[ByReplicate, str]] = defaultdict(dict)

    def sql(self, operand: GivenReplicate | ByReplicate, write: Callable[[Operand], str]) -> str:
        if isinstance(operand, GivenReplicate):
            return "given_replicate" if self.column is None else self._given[self.column]
        if self.column is not None and operand.classes == 0:
            [value] = operand.under(self._replicates)[self.column].tolist()
            if np.isnan(value):
                return _null(self._rows)
            return f"({value if type(value) is int else number(value)})"
        known = self._aliases[write(operand.classes)]
        if operand not in known:
            known[operand] = f"replicate_{operand.name}_{sum(map(len, self._aliases.values()))}"
        alias = known[operand]
        if self.column is not None:
            alias += f"_{self.column}"
        if np.isnan(operand.otherwise):
            return alias
        return f"coalesce({alias}, {number(operand.otherwise)})"

    def add_steps(self) -> None:
        """Repeat the rows if the replicates are rows, and join the numbers that were used."""
        rows, count, as_rows = self._rows, len(self._replicates), self.column is None
        if as_rows and self._given:
            rows.then("each_replicate", "core/products/given_replicates", given=self._given)
        elif as_rows:
            numbers = rows.session.put("replicates", pa.table({"replicate": np.arange(count)}))
            rows.then("each_replicate", "core/products/made_replicates", numbers=numbers)
        for step, (classes, aliases) in enumerate(self._aliases.items(), 1):
            values = {alias: operand.under(self._replicates) for operand, alias in aliases.items()}
            size = next(iter(values.values())).shape[1]
            if as_rows:
                numbers_by_name = {alias: matrix.ravel() for alias, matrix in values.items()}
                replicate, number_of_class = np.divmod(np.arange(count * size), size)
                keys = {"looked_up_class": number_of_class, "replicate": replicate}
            else:
                numbers_by_name = {
                    f"{a}_{n}": m[n] for a, m in values.items() for n in range(count)
                }
                keys = {"looked_up_class": np.arange(size)}
            columns = {name: pa.array(x, mask=np.isnan(x)) for name, x in numbers_by_name.items()}
            rows.then(
                f"by_replicate_{step}",
                "core/products/looked_up",
                given=rows.session.put("by_replicate", pa.table(keys | columns)),
                classes=classes,
                columns=list(columns),
                as_rows=as_rows,
            )


class TermWriter:
    """Writes the terms of one query. Those that come out the same share a column."""

    def __init__(self, rows: Rows, weights: Weights, keeping_nan: frozenset[Column]) -> None:
        """`keeping_nan` are the columns to read with any NaN left in."""
        self.rows = rows
        self.weights = weights
        self.inputs: dict[Column, None] = {}
        """The user's numeric columns that the terms read."""
        self.much_used: set[str] = set()
        """Terms' columns that go into many sums, which are quicker with 0 in place of NULL."""
        self._keeping_nan = keeping_nan
        self._uses: Counter[str] = Counter()
        self._parameters: dict[Grouping, dict[Parameter, str]] = defaultdict(dict)
        self._joined: dict[JoinedTable, dict[str, str]] = {}
        self._conditions: dict[ValidRows, str | None] = {}
        self._condition_aliases: dict[str, str] = {}
        self._term_aliases: dict[str, str] = {}
        self._intermediates: dict[Intermediate, tuple[str, int]] = {}
        self._layers: list[dict[str, str]] = []
        """The intermediates' SQL by alias. Each layer uses only those before it."""
        self._depth = 0
        self._lookups: ReplicateLookups | None = None

    def sql(self, operand: Operand) -> str:
        if isinstance(operand, Column):
            given = self.rows.reader.number(operand, operand in self._keeping_nan)
            self.inputs[operand] = None
            return self.rows.add("value", given)
        return number(operand) if isinstance(operand, int | float) else operand.sql(self)

    def weight(self, weight: Weight) -> str:
        return self.weights.sql(weight.without, weight.through)

    def look_up(self, replicates: Sequence[int], given: Sequence[str]) -> ReplicateLookups:
        """Allow operands that vary by replicate. The arguments are `ReplicateLookups`'s."""
        self._lookups = ReplicateLookups(self.rows, replicates, given)
        return self._lookups

    def replicated(self, operand: GivenReplicate | ByReplicate) -> str:
        assert self._lookups
        return self._lookups.sql(operand, self.sql)

    def parameter(self, parameter: Parameter) -> str:
        """A parameter's column, or its number if it is the same for every row."""
        if not parameter.grouping.keys:
            [value] = parameter.values
            return f"({number(value)})" if np.isfinite(value) else _null(self.rows)
        known = self._parameters[parameter.grouping]
        if parameter not in known:
            known[parameter] = self._alias(parameter.name)
        return known[parameter]

    def joined(self, table: JoinedTable) -> dict[str, str]:
        """The aliases of a table's columns, by their names."""
        if table not in self._joined:
            self._joined[table] = {name: self._alias(f"joined_{name}") for name in table.names}
        return self._joined[table]

    def test(self, valid: ValidRows) -> str:
        """The condition that a row is valid. It is empty if all rows are known to be."""
        tests = [
            one.test(self) if isinstance(one, Condition) else f"{self._required(one)} IS NOT NULL"
            for one in self._at_risk(valid)
        ]
        return added(tests, " AND ") if tests else ""

    def deciding_input(self, valid: ValidRows) -> str | None:
        """The alias of the input that alone decides whether a row is valid, if one does."""
        match self._at_risk(valid):
            case [Column() as only]:
                return self._required(only)
        return None

    def condition(self, valid: ValidRows) -> str | None:
        """The column that is true on the valid rows, or None if all are known to be valid."""
        if valid not in self._conditions:
            sql = self.test(valid)
            if sql and sql not in self._condition_aliases:
                self._condition_aliases[sql] = self._alias("valid")
            self._conditions[valid] = self._condition_aliases.get(sql)
        return self._conditions[valid]

    def value(self, term: Term) -> str:
        """A term's unweighted value. On rows that are not valid it is NULL or 0."""
        if term.value == 1:
            condition = self.condition(term.valid)
            return self.rows.session.macros.condition_as_double(condition) if condition else "1"
        sql = self.sql(term.value)
        passed = set(carried(term.value, PASSES_NULL))
        if set(self._at_risk(term.valid)) <= passed or any(
            isinstance(one, Intermediate) and one.valid == term.valid for one in passed
        ):
            return sql
        # A product of columns can't fail on any row. Adding a shared zero, which is NULL on the
        # rows that are not valid, is quicker than a CASE for each of a model's many products.
        if len(term.valid.required) > 2 and all(
            isinstance(one, Column) for one in carried(term.value, PRODUCT)
        ):
            return f"({sql} + {self.intermediate(Intermediate(0, term.valid, 'zero'))})"
        return f"CASE WHEN {self.condition(term.valid)} THEN {sql} END"

    def intermediate(self, given: Intermediate) -> str:
        """The column that holds an intermediate, in the layer after any that it uses."""
        outer = self._depth
        if given not in self._intermediates:
            self._depth = 0
            sql = self.value(Term(given.value, given.valid))
            alias = self._alias(given.name)
            self._layers += [{}] * (self._depth == len(self._layers))
            self._layers[self._depth][alias] = sql
            self._intermediates[given] = alias, self._depth + 1
        alias, depth = self._intermediates[given]
        self._depth = max(outer, depth)
        return alias

    def column(self, term: Term) -> str | None:
        """The column that holds a term's unweighted value, or None if that is 1 on every row."""
        sql = self.value(term)
        return None if sql == "1" else self._named(sql, term.name)

    def named(self, operand: Operand, name: str) -> str:
        """The column that holds an operand."""
        sql = self.sql(operand)
        return sql if sql.isidentifier() else self._named(sql, name)

    def _named(self, sql: str, name: str) -> str:
        if sql not in self._term_aliases:
            self._term_aliases[sql] = self._alias(name)
        return self._term_aliases[sql]

    def finish(self, source: RowSource) -> None:
        """Join to the rows the parameters and the tables that the terms use, and `add_steps`."""
        for count, (grouping, aliases) in enumerate(self._parameters.items(), 1):
            self._join(f"with_parameters_{count}", grouping, source.key_table(grouping), aliases)
        for table, names in self._joined.items():
            table.join(self, source, names)
        if self._lookups:
            self._lookups.add_steps()
        self.add_steps()

    def add_steps(self) -> None:
        """Finish the rows: mark the valid ones, and compute the terms."""
        if marks := {alias: sql for sql, alias in self._condition_aliases.items()}:
            self.rows.then("marked", "core/scan/valid", columns=marks)
        for count, columns in enumerate(self._layers, 1):
            self.rows.then(f"computed_{count}", "core/scan/intermediates", columns=columns)
        terms = {alias: sql for sql, alias in self._term_aliases.items()}
        if terms := terms | {alias: f"coalesce({terms[alias]}, 0)" for alias in self.much_used}:
            self.rows.then("terms", "core/scan/terms", columns=terms)

    def _join(
        self, step: str, grouping: Grouping, table: KeyTable, aliases: dict[Parameter, str]
    ) -> None:
        given = {"group_id": pa.array(table.group_ids)}
        for parameter, alias in aliases.items():
            require_unchanged(len(parameter.values) == table.class_count)
            values = parameter.values[table.classes]
            given[alias] = pa.array(values, mask=~np.isfinite(values))
        session, keys = self.rows.session, key_aliases(self.rows, grouping.keys)
        self.rows.then(
            step,
            "core/scan/parameters",
            key_table=table.name,
            given=session.put("parameters", pa.table(given)),
            keys=dict(zip(keys, table.keys, strict=True)),
            columns=list(aliases.values()),
        )

    def _at_risk(self, valid: ValidRows) -> list[Operand]:
        """The operands that a valid row needs, less the columns that are never missing."""
        is_complete = self.rows.reader.is_complete
        return [
            operand
            for operand in valid.required
            if not (
                isinstance(operand, Column) and is_complete(operand, operand in self._keeping_nan)
            )
        ]

    def _required(self, operand: Operand) -> str:
        if isinstance(operand, Column):
            given = self.rows.reader.value(operand)
            if given.kind not in NUMERIC:
                return self.rows.add("value", given)
            return self.rows.add(
                "value", self.rows.reader.number(operand, operand in self._keeping_nan)
            )
        return self.sql(operand)

    def _alias(self, name: str) -> str:
        self._uses[name] += 1
        return f"{name}_{self._uses[name]}"


def showing_nan(terms: Sequence[Term], earlier: Showing) -> tuple[frozenset[Column], Showing]:
    """The columns that a scan can read with NaN left in, since any NaN would reach a total.

    `earlier` has the columns that earlier scans have shown to be free of NaN. The second result
    adds those that this scan will show to be so.
    """
    showing = {valid: set(columns) for valid, columns in earlier.items()}
    # Under replicates a NaN is taken for NULL, and so would not show.
    for term in (term for term in terms if not term.replicates):
        passed = (one for one in carried(term.value, PASSES_NAN) if isinstance(one, Column))
        showing.setdefault(term.valid, set()).update(passed)
    used = [(set(columns_in(term)), showing.get(term.valid, set())) for term in terms]
    hidden = {column for columns, shown in used for column in columns - shown}
    return frozenset({column for columns, _ in used for column in columns} - hidden), showing
