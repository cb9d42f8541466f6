"""Rewrite users' expressions so that they see a column's spelling, labels and order.

The engine sees only stored values: it reads `060` as 60, sees the code 2 and not its label 'No',
and sorts 'high' before 'low'. The spellings, labels and declared orders are in the `ScannedTable`.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from sqlsurvey.basics.matching import positions, python_values, shown, spelling
from sqlsurvey.data.labels import label_sql
from sqlsurvey.data.missing import text_sql
from sqlsurvey.data.relation import ScannedTable
from sqlsurvey.data.rows.names import Input
from sqlsurvey.data.rows.origins import Expressions, digits, is_constant, is_too_wide
from sqlsurvey.engines import uses
from sqlsurvey.engines.base import NUMBERS, Kind, Session
from sqlsurvey.engines.duckdb_parser import parsed, parser
from sqlsurvey.engines.expressions import enclose
from sqlsurvey.engines.trees.nodes import Cast, Constant, Node, reference, string_constant, walk
from sqlsurvey.errors import DataError, QueryError, argument, listing, suggestion


@dataclass(frozen=True)
class Order:
    """The declared order of an expression's values."""

    levels: Sequence[Any]
    complete: bool
    """False if the expression can give other values, as `coalesce(education, 'unknown')` can."""


class Meanings(Expressions):
    """Rewrites the expressions of one call, on one scan."""

    def __init__(
        self,
        session: Session,
        scan: ScannedTable,
        kinds: Mapping[str, Kind],
        orders: Mapping[str, Sequence[Any]],
        definitions: Mapping[str, Input],
    ) -> None:
        """`kinds` and `orders` may grow, as derived columns are typed."""
        super().__init__(definitions)
        self._session, self._scan, self._kinds, self._orders = session, scan, kinds, orders
        self._spellings = {**scan.ids, **scan.spellings}
        own = {name: dict(one.labels) for name, one in definitions.items() if one.labels}
        self._codebooks: Mapping[str, Mapping[Any, str]] = {**scan.codebooks, **own}
        self._found_codes: dict[str, list[tuple[Any, str]]] = {}
        self._bound: dict[tuple[Any, ...], str] = {}
        self._added: list[str] = []
        self._labels: dict[Input, Input] = {}

    def applied(self, given: Input) -> Input:
        """The input, rewritten if it depends on a column's spelling, labels or order."""
        scan = self._scan
        if not (given.computed and (self._spellings or scan.labels or scan.wide or self._orders)):
            return given
        tree, self._added = self.tree(given), []
        if tree.function == "unparsed" and "'" in given.sql and {*given.sources} & {*scan.labels}:
            raise QueryError(
                f"Labels can't be looked up in {given.sql[:200]}. Write it in standard SQL, or "
                "derive the part that uses the labelled column."
            )
        if not self._rewrite(tree):
            return given
        sources = tuple(dict.fromkeys([*given.sources, *self._added]))
        return replace(given, sql=enclose(parser().text(tree)), sources=sources)

    def order(self, given: Input) -> Sequence[Any] | None:
        """The declared order of an input's values, if they have one."""
        found = self._order(self.tree(given)) if self._orders and given.sources else None
        return found.levels if found else None

    def codebook(self, given: Input) -> Mapping[Any, str]:
        """The labels of the columns that an expression copies, as CASE and coalesce do."""
        labels: dict[Any, dict[str, None]] = {}
        for name in self.handed_on(given) if self._codebooks and given.sources else ():
            for code, label in self._codebooks.get(name, {}).items():
                labels.setdefault(code, {})[label] = None
        return {code: " / ".join(found) for code, found in labels.items()}

    def labelled(self, given: Input, codebook: Mapping[Any, str]) -> Input:
        """An expression's values as their labels in `codebook`, or else as text."""
        if given not in self._labels:
            session = self._session
            value = session.native(given.sql, given.sources)
            label = label_sql(session, given.sql, value, given.kind, codebook)
            sql = f"coalesce({label}, {text_sql(session, value, given.kind)})"
            self._labels[given] = replace(
                given, sql=sql, computed=True, kind="text", is_native=True
            )
        return self._labels[given]

    def ranked(self, given: Input, levels: Sequence[Any]) -> Input:
        """An input's position among some levels."""
        sql = parser().text(self._rank(self.tree(given), levels))
        return replace(given, sql=sql, computed=True, kind="integer")

    def _is_final(self, name: str) -> bool:
        return name in self._orders or name in self._codebooks

    def _rewrite(self, tree: Node) -> bool:
        """Rewrite a tree in place. True if anything changed."""
        steps = (self._use_codes, self._use_order, self._use_spelling, self._use_all_digits)
        # One step at a time, and parents first, so that each sees operands as they were written.
        return sum(step(node) for step in steps for node in walk(tree)) > 0

    def _column(self, node: Node) -> str | None:
        """The only column whose values an expression copies, apart from literals, or None."""
        names = {one.column for one in self.origins(node) if not isinstance(one, Constant)}
        return names.pop() if len(names) == 1 else None

    def _constant(self, value: Any) -> Node:
        """A value from the data, or a list of them, as a bound parameter."""
        key = (type(value), repr(value))
        if key not in self._bound:
            self._bound[key] = self._session.bind("value", value)
            if self._session.is_local:
                self._session.log.append(f"-- {self._bound[key]} stands for {repr(value)[:500]}.")
        return parsed(self._bound[key])

    def _use_codes(self, node: Node) -> bool:
        """In `answer = 'No'`, put the code in place of its label."""
        operands = uses.compared(node)
        texts = [(one, text) for one in operands if (text := one.string) is not None]
        names = {self._column(one) for one in operands if not isinstance(one, Constant)}
        if not texts or len(names) != 1 or (name := names.pop()) not in self._scan.labels:
            return False
        assert name
        found = [(one, code) for one, text in texts if (code := self._code(name, text)) is not None]
        for one, code in found:
            # As text, it takes the column's own type, be that a 32-bit float or a date.
            one.become(string_constant(spelling(code)))
        return bool(found)

    def _code(self, name: str, text: str) -> Any:
        """The code that `text` is the label of. None if it is a code itself, or no label."""
        is_number = self._kinds[name] in NUMBERS
        if is_number and self._scan.labels[name] == self._scan.ids.get(name):
            return None  # Its only labels are its own spellings.
        pairs = self._codes(name)
        known = list({spelling(code): code for code, _ in pairs}.values())
        if text in map(spelling, known) or (is_number and positions([text], known)[0] >= 0):
            return None
        codes = list({spelling(code): code for code, label in pairs if label == text}.values())
        # A column of text may hold '06' where its labels say 6. The data's own codes come first.
        if len(codes) > 1 and positions(codes[1:], codes[:1]) != [0] * len(codes[1:]):
            raise QueryError(
                f"{text!r} is the label of several codes of {name}: "
                f"{listing([shown(code) for code in codes])}. Give the codes."
            )
        if codes or not is_number:
            return codes[0] if codes else None
        with suppress(ValueError):
            float(text)
            return None
        labels = list(dict.fromkeys(label for _, label in pairs))
        hint = suggestion(text, labels) or f" Its labels are {listing([*map(repr, labels)])}."
        raise DataError(f"{text!r} is neither a number nor a label of {name}.{hint}")

    def _codes(self, name: str) -> list[tuple[Any, str]]:
        """A column's codes with their labels: those in the data, and then those declared."""
        if name not in self._found_codes:
            table = self._session.fetch(
                "data/rows/codes", table=self._scan.table, code=name, label=self._scan.labels[name]
            )
            present = zip(*map(python_values, table.columns), strict=True)
            self._found_codes[name] = [*present, *self._scan.codebooks.get(name, {}).items()]
        return self._found_codes[name]

    def _order(self, node: Node) -> Order | None:
        origins = self.origins(node)
        declared = {
            o.column: self._orders[o.column]
            for o in origins
            if o.column and o.column in self._orders
        }
        orders = {tuple(levels) for levels in declared.values()}
        if () in orders:
            name = next(name for name, levels in declared.items() if not levels)
            raise DataError(
                f"{name} is an ordered category, but its order is lost: its parts have different "
                "categories, or a query hides where it comes from. Give every part the same "
                "categories and name the column in the query, or to sort it by its values, give "
                + argument("types", {name: "text"}, of="Source")
                + "."
            )
        if len(orders) != 1:
            return None
        levels = orders.pop()
        others = [one for one in origins if one.column not in self._orders]
        if not isinstance(levels[0], str):
            return Order(levels, not others) if all(map(is_constant, others)) else None
        return Order(levels, all(_level(one) in levels for one in others))

    def _rank(self, node: Node, levels: Sequence[Any]) -> Node:
        value = "CAST(x AS VARCHAR)" if isinstance(levels[0], str) else "x"
        return parsed(f"list_position(levels, {value})", levels=self._constant([*levels]), x=node)

    def _use_order(self, node: Node) -> bool:
        """In `education >= 'mid'`, compare positions in the declared order."""
        operands = uses.compared(node) if self._orders and uses.compares_order(node) else []
        orders = [self._order(one) for one in operands]
        first = next((place for place, order in enumerate(orders) if order), None)
        if first is None or any(self._is_number(one) for one in operands):
            return False
        levels = next(order.levels for order in orders if order)
        if not isinstance(levels[0], str):
            return False  # Numbers and dates compare as such, whatever their declared order.
        for one, order in zip(operands, orders, strict=True):
            if order != Order(levels, True) and any(
                _level(origin) not in levels for origin in self.origins(one)
            ):
                name = next(o.column for o in self.origins(operands[first]) if o.column)
                raise QueryError(
                    f"{parser().text(one)} has no place in the order of {name}: "
                    f"{listing([*map(repr, levels)], None, ' < ')}. Use these categories, or "
                    f"CAST({name} AS VARCHAR) to compare as text."
                )
        for one in operands:
            one.become(self._rank(one, levels))
        if node.function in uses.EXTREMES:
            node.become(parsed("levels[x]", levels=self._constant([*levels]), x=node))
        return True

    def _is_number(self, node: Node) -> bool:
        written = isinstance(node, Constant) and node.string is None
        return written or self._kinds.get(node.column or "") in NUMBERS

    def _use_spelling(self, node: Node) -> bool:
        """In `area LIKE '06%'`, read the number as the file spells it."""
        operands = [one for one in uses.taken_as_text(node) if self._has_spelling(one)]
        for one in operands:
            one.become(self._spelled(one))
        return bool(operands)

    def _has_spelling(self, node: Node) -> bool:
        if node.function in uses.EXTREMES:
            return False
        return any(one.column in self._spellings for one in self.origins(node))

    def _spelled(self, node: Node) -> Node:
        """An expression as text, with the spelling of the columns that it copies."""
        name = node.column or ""
        if not self._has_spelling(node):
            return parsed("CAST(x AS VARCHAR)", x=node)
        if name in self._spellings:
            self._added.append(self._spellings[name])
            return reference(self._spellings[name])
        if name in self._definitions:
            definition = self.tree(self._definitions[name])
            self._rewrite(definition)
            return self._spelled(definition)
        if node.function == "nullif":
            text = self._spelled(node.arguments[0])
            return parsed("CASE WHEN x IS NOT NULL THEN y END", x=node, y=text)
        for one in uses.outcomes(node):
            one.become(self._spelled(one))
        return node.but()

    def _use_all_digits(self, node: Node) -> bool:
        """Keep very long whole numbers from overflowing in a product, or merging in a test."""
        if node.function == "*" and self._scan.wide:
            operands = [one for one in node.arguments if self._reads(one, self._scan.wide)]
            for one in operands:
                one.become(parsed("CAST(x AS DOUBLE)", x=one))
            return bool(operands)
        operands = uses.compared(node) if not node.function else []
        if not any(map(is_too_wide, operands)) or not all(
            digits(one) or self._column(one) in self._scan.ids for one in operands
        ):
            return False
        for one in operands:
            text = parsed(f"'{whole}'") if (whole := digits(one)) else self._spelled(one)
            one.become(parsed("CAST(x AS BIGNUM)", x=text))
        return True

    def _reads(self, node: Node, columns: Collection[str]) -> bool:
        parts = (part for part in walk(node) if part.column)
        return any(one.column in columns for part in parts for one in self.origins(part))


def _level(node: Node) -> str | None:
    """The text of a literal, which may be cast to an ENUM."""
    return (node.operand if isinstance(node, Cast) else node).string
