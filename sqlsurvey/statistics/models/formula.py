"""Read a model's formula, such as `y ~ age + C(race, ref=3) * sex`."""

import ast
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from sqlsurvey.basics.numbers import is_number
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import QueryError
from sqlsurvey.statistics.risk_sets import FollowUp

MOST_TERMS = 500
MOST_FACTORS = 20
"""The most factors in one term, and the most offsets in a formula."""
_LONGEST = 100_000
_DEEPEST = 50
_QUOTED = r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|`(?:[^`]|``)*`"""
_NAME = re.compile(r'"(?:[^"]|"")+"|`(?:[^`]|``)+`|[\w.]+')
_BEFORE_OPERAND = ("case", "when", "then", "else", "and", "or", "not", "between")
_ELSEWHERE = {
    "^": "For a power write pow(x, 2), and for interactions write them out with * or :",
    "/": "For a quotient write I(a / b), and for nesting write a + a:b",
    "-": "A term can't be removed: list the terms that you want. For a difference write I(a - b)",
    ".": "List the columns",
    "%": "For nesting write a + a:b, and for a list of values I(x IN (1, 2))",
    "|": "For either condition write I(a OR b). A model has no random effects: declare the "
    "clusters in the design",
    "#": "For an interaction write a:b, or a * b with its terms, and for levels C(a)",
    "$": "Write the column's name alone",
}
_LEVELS = "Write C(x) for a categorical predictor"
_SPLINE = "Write rcs(x, 4) for a cubic spline, or x + greatest(x - 40, 0) for a bend at 40"
_R_FUNCTIONS = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.ordered", "as.character"), _LEVELS),
    **dict.fromkeys(("ns", "bs", "s", "lspline", "pspline"), _SPLINE),
    **dict.fromkeys(("as.numeric", "as.integer", "as.double"), "Write CAST(x AS DOUBLE)"),
    "c": f"{_LEVELS}, and x IN (1, 2) for a list of values",
    "relevel": "Write C(x, ref='level') to choose the reference",
    "poly": "Write the powers out, as in x + I(x ^ 2) + I(x ^ 3)",
    "cut": "Write the classes out, as in C(CASE WHEN x < 40 THEN 1 WHEN x >= 40 THEN 2 END)",
    "scale": "Write the centre and scale as numbers, as in I((x - 50) / 10)",
    "ifelse": "Write if(condition, a, b), or CASE",
    "interaction": "Write a:b",
    "is.na": "Write I(x IS NULL)",
    "log1p": "Write ln(1 + x)",
    "pmax": "Write greatest(a, b)",
    "pmin": "Write least(a, b)",
    "cbind": "Write the share, as in yes / (yes + no), and multiply the weight by the trials",
}
"""Functions of R's formulas that SQL lacks, with the way to write each."""


@dataclass(frozen=True)
class Factor:
    """A column or expression in a formula. Its `column.name` is its text as typed, less `C()`."""

    column: Column
    is_categorical: bool = False
    """True if the factor is written in `C()`. A column's type can also make it categorical."""
    reference: str | None = None
    spline_of: Column | None = None
    """For an `rcs()` and for each column of its basis, the spline's own column."""
    knots: int | tuple[float, ...] | None = None
    """For an `rcs()`, its knots or their number."""

    # The same text is the same factor, however it is coded and in whichever imputation.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factor) and other.column.text == self.column.text

    def __hash__(self) -> int:
        return hash(self.column.text)


ModelTerm = tuple[Factor, ...]
"""A product of factors. The intercept is the product of none."""


@dataclass(frozen=True)
class Formula:
    response: Factor
    terms: tuple[ModelTerm, ...]
    """In R's order: by degree, and then as typed. Any intercept is first."""
    offsets: tuple[Column, ...]
    follow_up: FollowUp | None = None
    """For `Surv()`, whose event is the response."""

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> list[Column]:
        own = (factor.spline_of if factor.knots else factor.column for factor in self.factors)
        times = self.follow_up.columns if self.follow_up else ()
        return list(
            dict.fromkeys([self.response.column, *filter(None, own), *self.offsets, *times])
        )


def read_formula(text: object) -> Formula:
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise QueryError(
            f"formula takes text like 'y ~ age + C(race)', of at most {_LONGEST:,} characters."
        )
    if re.search(r"(?i)(?<![\w.])log\s*\(", unquoted(text)):
        raise QueryError("log is base 10 in SQL and natural in R. In a formula, write ln or log10.")
    for name in re.findall(r"(?<![\w.])([\w.]+)\s*\(", unquoted(text)):
        if name in _R_FUNCTIONS:
            raise QueryError(f"{name}() is R's, and a formula takes SQL. {_R_FUNCTIONS[name]}.")
    _refuse_negated_power(text)
    tilde = next((place for place, mark in _outermost(text) if mark == "~"), None)
    if tilde is None or not text[:tilde].strip():
        raise QueryError(f"A formula is a response, ~ and its terms, like 'y ~ x', not {text!r}.")
    response = text[:tilde].strip()
    inside = _inside_call(response, "C")
    parser = _FormulaParser(text[tilde + 1 :])
    terms = parser.terms()
    if not (terms or parser.has_intercept):
        raise QueryError("The formula has no terms and no intercept.")
    offsets = tuple(dict.fromkeys(parser.offsets))
    if max([len(offsets), *map(len, terms)]) > MOST_FACTORS:
        raise QueryError(
            f"A term takes at most {MOST_FACTORS} factors, and a formula as many offsets."
        )
    if (survival := _inside_call(response, "Surv")) is not None:
        follow_up = _follow_up(survival, tuple(dict.fromkeys(parser.strata)))
        if not terms:
            raise QueryError("A Cox model needs a term. For the curve alone, use survival.")
        return Formula(Factor(follow_up.event), ((), *terms), offsets, follow_up)
    if parser.strata:
        raise QueryError("strata() is for a Cox model. A sample's strata belong in its design.")
    return Formula(
        Factor(_column(response, response)) if inside is None else _categorical(inside),
        tuple([()] * parser.has_intercept + terms),
        offsets,
    )


def read_terms(text: str) -> list[ModelTerm]:
    """The terms in the right side of a formula."""
    return _FormulaParser(text).terms()


def unquoted(text: str) -> str:
    """The text with a plain name in place of everything in quotes."""
    return re.sub(_QUOTED, " _ ", text)


def _refuse_negated_power(text: str) -> None:
    """SQL reads -x ^ 2 as (-x) ^ 2, and R as -(x ^ 2)."""
    # For each open bracket, whether the operand that is being read there began with a minus sign.
    negated, after_operand = [False], False
    for token in re.findall(r"[\w.]+|\*\*|::|\S", unquoted(text).lower()):
        is_name = bool(re.match(r"[\w.]", token)) and token not in _BEFORE_OPERAND
        if token in ("^", "**") and negated[-1]:
            raise QueryError(
                "-x ^ 2 is (-x) ^ 2 in SQL and -(x ^ 2) in R. In a formula, write the brackets."
            )
        if token == "(":
            negated.append(False)
        elif token == ")":
            negated = negated[:-1] or [False]
        elif not is_name and token != "::":
            negated[-1] = token == "-" and not after_operand
        after_operand = is_name or token == ")"


def _outermost(text: str) -> Iterator[tuple[int, str]]:
    """The characters that are outside quotes and brackets, and the outermost closing brackets."""
    depth = 0
    for found in re.finditer(f"{_QUOTED}|.", text, re.DOTALL):
        depth += (found[0] in ("(", "[", "{")) - (found[0] in (")", "]", "}"))
        if depth == 0 and len(found[0]) == 1:
            yield found.start(), found[0]


def _inside_call(text: str, name: str) -> str | None:
    """The text between the brackets, if the whole text is one call of this name."""
    if not (opening := re.match(rf"{name}\s*(?=\()", text)):
        return None
    rest = text[opening.end() :]
    return rest[1:-1] if next(_outermost(rest), None) == (len(rest) - 1, ")") else None


def _column(text: str, name: str) -> Column:
    text = text.strip()
    if not text:
        raise QueryError(f"The formula has nothing inside the brackets of {name or 'C()'}.")
    if text[0] in '"`' and _NAME.fullmatch(text):
        text = text[1:-1].replace(text[0] * 2, text[0])
    return Column(text, name.strip())


def _arguments(inside: str) -> list[str]:
    commas = [place for place, mark in _outermost(inside) if mark == ","]
    return [inside[a + 1 : b] for a, b in zip([-1, *commas], [*commas, None], strict=True)]


def _follow_up(inside: str, strata: tuple[Column, ...]) -> FollowUp:
    if len(given := _arguments(inside)) not in (2, 3):
        raise QueryError("Write Surv(time, event), or Surv(start, stop, event) for late entry.")
    *start, stop, event = (_column(text, text) for text in given)
    return FollowUp(stop, event, next(iter(start), None), strata)


def _spline(inside: str, call: str) -> Factor:
    x, *rest = _arguments(inside)
    knots: Any = None
    with suppress(ValueError, SyntaxError):
        knots = ast.literal_eval(",".join(rest).strip())
    if isinstance(knots, list) and all(map(is_number, knots)):
        knots = tuple(sorted(map(float, knots)))
    if (len(knots) if isinstance(knots, tuple) and len(rest) == 1 else knots) not in range(3, 8):
        raise QueryError(
            "rcs takes a column and 3 to 7 knots, like rcs(x, 4) or rcs(x, [5, 30, 60]), not "
            f"{call[:200]}."
        )
    knots = knots if isinstance(knots, tuple) else int(knots)
    return Factor(Column(call), spline_of=_column(x, x), knots=knots)


def _categorical(inside: str) -> Factor:
    expression, *others = _arguments(inside)
    if not others:
        return Factor(_column(inside, inside), True)
    rest = ",".join(others)
    if not (given := re.fullmatch(rf"\s*ref\s*:?=\s*({_QUOTED}|[\w.+-]+)\s*", rest)):
        raise QueryError(f"C takes a column and ref, like C(race, ref=3), not C({inside[:200]}).")
    level = given[1]
    if level[0] in "'\"`":
        level = level[1:-1].replace(level[0] * 2, level[0])
    elif level.lower() in ("true", "false"):
        level = level.lower()
    return Factor(_column(expression, expression), True, level)


class _FormulaParser:
    """The right side of a formula. `:` binds tightest, then `*`, then `+`."""

    def __init__(self, text: str) -> None:
        self.has_intercept = True
        self.offsets: list[Column] = []
        self.strata: list[Column] = []
        self._text = text
        self._rest = text.lstrip()
        self._factors: dict[str, Factor] = {}

    def terms(self) -> list[ModelTerm]:
        found = self._sum(depth=0)
        if self._rest:
            self._refuse()
        factors = self._factors.values()
        return sorted((tuple(f for f in factors if f in term) for term in found), key=len)

    def _sum(self, depth: int) -> list[frozenset[Factor]]:
        if depth > _DEEPEST:
            raise QueryError(f"The formula's brackets are nested more than {_DEEPEST} deep.")
        terms: list[frozenset[Factor]] = []
        self._take(r"\+")
        while True:
            alone = r"(?=\s*([-+]|$))"
            if depth == 0 and (constant := self._take(rf"(-\s*1|0|1){alone}")):
                self.has_intercept = constant == "1"
            elif depth == 0 and re.match(r"offset\s*\(", self._rest):
                call = self._call()
                self.offsets.append(_column(_inside_call(call, "offset") or "", call))
            elif depth == 0 and re.match(r"strata\s*\(", self._rest):
                given = _arguments(_inside_call(self._call(), "strata") or "")
                self.strata += [_column(text, text) for text in given]
            else:
                terms = _unique(terms + self._crossing(depth))
            if not (self._take(r"\+") or (depth == 0 and re.match(rf"-\s*1{alone}", self._rest))):
                return terms

    def _crossing(self, depth: int) -> list[frozenset[Factor]]:
        terms = self._interaction(depth)
        while self._take(r"\*"):
            more = self._interaction(depth)
            terms = _unique(terms + more + _products(terms, more))
        return terms

    def _interaction(self, depth: int) -> list[frozenset[Factor]]:
        terms = self._atom(depth)
        while self._take(":"):
            terms = _products(terms, self._atom(depth))
        return terms

    def _atom(self, depth: int) -> list[frozenset[Factor]]:
        if self._take(r"\("):
            terms = self._sum(depth + 1)
            return terms if self._take(r"\)") else self._refuse()
        if re.match(r"\w+\s*\(", self._rest):
            call = self._call()
            if _inside_call(call, "(offset|strata)") is not None:
                raise QueryError(f"{call[:200]} can only be added to the other terms.")
            categorical, wrapped = _inside_call(call, "C"), _inside_call(call, "I")
            plain = call if wrapped is None else wrapped
            factor = (
                Factor(_column(plain, call)) if categorical is None else _categorical(categorical)
            )
            if (spline := _inside_call(call, "rcs")) is not None:
                factor = _spline(spline, call)
        elif not re.match(r"[\d.]+(?![\w.])", self._rest) and (name := self._take(_NAME.pattern)):
            factor = Factor(_column(name, name))
        else:
            self._refuse()
        known = self._factors.setdefault(identity(factor), factor)
        if len({known.reference, factor.reference} - {None}) > 1:
            raise QueryError(
                f"The formula gives {factor.column.name} two references, {known.reference} and "
                f"{factor.reference}. Give ref once, and it holds in every term."
            )
        self._factors[identity(factor)] = replace(
            known,
            is_categorical=known.is_categorical or factor.is_categorical,
            reference=factor.reference if known.reference is None else known.reference,
        )
        return [frozenset([known])]

    def _call(self) -> str:
        start = self._rest.index("(")
        end, mark = next(_outermost(self._rest[start:]), (0, ""))
        if mark != ")":
            raise QueryError(f"A bracket or quote is not closed in {self._rest[:200]!r}.")
        call, self._rest = self._rest[: start + end + 1], self._rest[start + end + 1 :].lstrip()
        return call

    def _take(self, pattern: str) -> str | None:
        if not (found := re.match(pattern, self._rest)):
            return None
        self._rest = self._rest[found.end() :].lstrip()
        return found[0]

    def _refuse(self) -> NoReturn:
        if not self._rest:
            raise QueryError(f"The formula's terms end too soon: {self._text.strip()[:200]!r}.")
        mark = "|" if re.match(r"[01]\s*\|", self._rest) else self._rest[0]
        advice = _ELSEWHERE.get(
            mark, "Terms are joined by + : and *. Put any other expression inside I()"
        )
        raise QueryError(f"The formula can't have {self._rest[:40]!r} there. {advice}.")


def identity(factor: Factor) -> str:
    """A key that tells factors apart. SQL ignores the case of names, but not of quoted text."""
    return normalized(str(factor.column.text))


def normalized(text: str) -> str:
    """An expression without the spaces and capitals that SQL ignores."""
    return text if "'" in text else re.sub(r"\s*(\W)\s*", r"\1", text.strip().lower())


def _products(
    left: list[frozenset[Factor]], right: list[frozenset[Factor]]
) -> list[frozenset[Factor]]:
    return _unique([a | b for a in left for b in right])


def _unique(terms: list[frozenset[Factor]]) -> list[frozenset[Factor]]:
    found = list(dict.fromkeys(terms))
    if len(found) > MOST_TERMS:
        raise QueryError(f"The formula has more than {MOST_TERMS} terms, which is the most.")
    return found
