"""Decide what one scan adds up, and under which names."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows
from sqlsurvey.rows.reader import NUMERIC
from sqlsurvey.statistics.terms import Term, Variable

Pair = tuple[Term, Term]


@dataclass(frozen=True)
class TermInputs:
    """The aliases that the `terms` step makes one variable's terms from."""

    number: int
    variable: Variable
    required: list[str]
    value: str | None
    base: str | None
    counted: int
    """Its number, or 0 if every row is valid for it. All such share their count and weight."""


def pairs_of(terms: Iterable[Term]) -> list[Pair]:
    """Every unordered pair, each term with itself too."""
    return list(combinations_with_replacement(dict.fromkeys(terms), 2))


class Cells:
    """The aggregates of `reduction/cells.sql`."""

    def __init__(
        self,
        rows: Rows,
        variables: Sequence[Variable] = (),
        pairs: Sequence[Pair] = (),
        controls: Sequence[Term] = (),
        careful: bool = False,
    ) -> None:
        """`pairs` are terms that meet in a score, and `controls` those that all scores share."""
        every = dict.fromkeys([*variables, *(term.variable for term in controls)])
        self.variables = {v: self._read(rows, n, v) for n, v in enumerate(every, 1)}
        self.terms = {
            term: f"{term.part}_{inputs.counted if term.part == 'one' else inputs.number}"
            for variable, inputs in self.variables.items()
            for term in variable.terms
        }
        """Each term's name. Its alias on the rows is `term_<name>`, and its sum `sum_<name>`."""
        self.products = {
            pair: self._names(pair)
            for variable in variables
            for pair in pairs_of(variable.terms[1:])
        }
        """Pairs whose weighted products are summed, for design effects and pivots."""
        own = [term for variable in variables for term in variable.terms]
        with_controls = list(product(own, controls))
        self.moments = {pair: self._names(pair) for pair in with_controls}
        """Terms and controls whose products are summed under the weights before adjustment."""
        met = [*pairs, *with_controls, *pairs_of(controls)] if pairs else []
        self.covariances = {pair: self._names(pair) for pair in self._ordered(met)}
        """Pairs whose covariance within a cell is kept, where the units are rows."""
        self.careful = careful
        """Whether covariances are taken about a running mean, which is twice as slow as sums."""

    def _ordered(self, pairs: Iterable[Pair]) -> list[Pair]:
        """Each pair once, whichever way round it came."""
        found = ((a, b) if self.terms[a] <= self.terms[b] else (b, a) for a, b in pairs)
        return list(dict.fromkeys(found))

    def _names(self, pair: Pair) -> tuple[str, str]:
        return self.terms[pair[0]], self.terms[pair[1]]

    @staticmethod
    def _read(rows: Rows, number: int, variable: Variable) -> TermInputs:
        reader = rows.reader

        def needed(column: Column) -> str:
            given = reader.value(column)
            return rows.add("value", reader.number(column) if given.kind in NUMERIC else given)

        # Rows outside a subpopulation are counted but not summed, so NaN there would not show.
        trusted = rows.trusting and not rows.where and not variable.cutoff
        summed = (variable.value, variable.base)
        value, base = (rows.add("value", reader.number(c, trusted)) if c else None for c in summed)
        needs = [needed(column) for column in variable.needs if column not in summed]
        required = [alias for alias in dict.fromkeys([value, base, *needs]) if alias]
        complete = all(reader.is_complete(c, trusted and c in summed) for c in variable.columns)
        return TermInputs(number, variable, required, value, base, 0 if complete else number)
