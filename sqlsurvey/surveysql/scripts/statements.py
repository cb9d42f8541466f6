"""Split a script into statements, and find the queries inside each, with DuckDB's tokenizer."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from sqlsurvey.engines.duckdb_parser import ParseError, parser
from sqlsurvey.engines.trees.queries import QueryNode
from sqlsurvey.errors import QueryError, SurveyError, message_of
from sqlsurvey.surveysql.scripts.parameters import Parameters, with_parameters

_OPENING = ("select", "with", "from", "summarize", "describe", "pivot", "unpivot")
_BEFORE_A_TABLE = ("from", "join", "using", "pivot", "unpivot", "pivot_wider", "pivot_longer")
_BEFORE_A_TARGET = re.compile(
    r"(?:create (?:or replace )?(?:temp |temporary )?|drop |alter )"
    r"(view|table) (?:if (?:not )?exists )?"
    r"|(?:insert (?:or \w+ )?|merge )into |update |delete from |copy (?=[^(]\S* (?:\S+ )*?from )"
)
DottedName = tuple[str, ...]
"""The dotted parts of a table's name."""


@dataclass(frozen=True)
class Token:
    start: int
    """Its place in the statement, in characters."""
    end: int
    word: str
    """In lower case, and without any quotes of a name."""
    depth: int
    """How many brackets it is inside."""
    spelling: str
    """A name or a piece of text as it was written, without its quotes."""


@dataclass(frozen=True)
class Embedded:
    """A query inside a statement."""

    start: int
    end: int
    tree: QueryNode


@dataclass(frozen=True)
class ScriptStatement:
    text: str
    line: int
    """Where it starts in the script, from 1."""

    @cached_property
    def tokens(self) -> list[Token]:
        found, depth = [], 0
        for start, text in parser().tokens(self.text):
            depth -= text == ")"
            spelling = text[1:-1].replace(text[0] * 2, text[0]) if text[0] in "'\"" else text
            word = spelling if text[0] == '"' and spelling else text
            found.append(Token(start, start + len(text), word.lower(), depth, spelling))
            depth += text == "("
        return found

    @property
    def words(self) -> list[str]:
        return [token.word for token in self.tokens]

    @property
    def spellings(self) -> list[str]:
        return [token.spelling for token in self.tokens]

    @property
    def replaces(self) -> bool:
        return self.words[:3] == ["create", "or", "replace"]

    def queries(self) -> Iterator[Embedded]:
        """The outermost queries that DuckDB can give as trees."""
        tokens, done = self.tokens, 0
        for place, token in enumerate(tokens):
            before = tokens[place - 1].word if place else "("
            opens = token.word in _OPENING or (token.word == "(" and before in ("(", "as"))
            opens |= token.word == "table" and before in ("(", "as")
            # In UPDATE and DELETE, FROM starts no query.
            is_clause = (
                token.word == "from"
                and before not in ("(", "as", "explain", "analyze")
                and tokens[0].word != "insert"
            )
            if token.start < done or not opens or is_clause:
                continue
            if found := self._longest_query(place):
                done = found.end
                yield found

    def outside(self, queries: Sequence[Embedded]) -> list[Token]:
        """The tokens that are in none of some queries."""
        return [t for t in self.tokens if not any(q.start <= t.start < q.end for q in queries)]

    def tables_outside(self, queries: Sequence[Embedded]) -> list[DottedName]:
        """The names that stand where a table could, outside some queries."""
        outside, found, listing = set(self.outside(queries)), [], None
        for place, (before, token) in enumerate(pairwise(self.tokens), 1):
            if before.word in ("from", "join"):
                listing = before.depth
            elif before.word in ("select", "where", "group", "order", "set", "returning"):
                listing = None
            is_listed = before.word == "," and before.depth == listing
            if token in outside and (before.word in _BEFORE_A_TABLE or is_listed):
                found.append(self._name_at(place))
        return found

    def target(self) -> tuple[str, DottedName]:
        """The kind and name of any table or view that the statement creates, changes or drops."""
        found = _BEFORE_A_TARGET.match("".join(f"{w.replace(' ', '_')} " for w in self.words))
        if not found:
            return "", ()
        return found[1] or "table", self._name_at(found[0].count(" "))

    def copied_to(self) -> Token | None:
        """The path that a COPY statement writes."""
        writes = self.words[0] == "copy" and self.words[1:3] != ["from", "database"]
        for before, token in pairwise(self.tokens if writes else ()):
            if (before.word, before.depth) == ("to", 0):
                return token
        return None

    def query_start(self) -> int:
        """Where a WITH clause could go, in a statement that has none."""
        changing = ("insert", "update", "delete", "merge", "pivot_wider", "pivot_longer")
        return next((t.start for t in self.tokens if t.word in (*_OPENING, *changing)), 0)

    def with_copy_as_query(self) -> "ScriptStatement":
        """`COPY name (columns) TO` as `COPY (SELECT columns FROM name) TO`."""
        if not self.copied_to() or self.words[1] == "(":
            return self
        end = next(t.start for t in self.tokens if (t.word, t.depth) == ("to", 0))
        marks = [t.start for t in self.tokens if t.word in ("(", ")") and t.start < end]
        name = self.text[self.tokens[1].start : marks[0] if marks else end]
        columns = self.text[marks[0] + 1 : marks[-1]] if marks else "*"
        return ScriptStatement(f"COPY (SELECT {columns} FROM {name}) {self.text[end:]}", self.line)

    def loose_with_clause(self) -> tuple[QueryNode, "ScriptStatement"] | None:
        """A WITH clause that is in no query's tree, as a query, and the statement without it."""
        outside = self.outside(list(self.queries())) if "with" in self.words else []
        first = next((token for token in outside if token.word == "with"), None)
        for before, token in pairwise(self.tokens):
            if not first or before.start < first.start or token.depth != first.depth:
                continue
            if before.word == ")" and token.word not in (",", "as", "using"):
                try:
                    [tree] = parser().parse(f"{self.text[first.start : token.start]} FROM t")
                except ParseError:
                    return None
                rest = self.text[: first.start] + self.text[token.start :]
                return tree, ScriptStatement(rest, self.line)
        return None

    def _name_at(self, place: int) -> DottedName:
        words, end = self.words, place + 1
        while words[end : end + 1] == ["."]:
            end += 2
        return tuple(self.spellings[place:end:2])

    def _longest_query(self, first: int) -> Embedded | None:
        start, depth, ends = self.tokens[first].start, self.tokens[first].depth, []
        for token in self.tokens[first + 1 :]:
            if token.depth < depth or token.word == ";":
                ends.append(token.start)
                break
            if token.depth == depth and token.word in ("on", "returning", "with"):
                ends.append(token.start)
        else:
            ends.append(len(self.text))
        for end in reversed(ends):
            try:
                [tree] = parser().parse(self.text[start:end])
            except ParseError as error:
                if "serialized" in str(error):
                    return None  # It is valid, but holds a PIVOT.
                continue
            return Embedded(start, end, tree)
        return None


@contextmanager
def at_line(statement: ScriptStatement) -> Iterator[None]:
    """Add the statement's line to any error."""
    try:
        yield
    except SurveyError as error:
        error.args = (f"Line {statement.line}: " + message_of(error),)
        raise


def script_text(script: object) -> str:
    """Check that a script is text, and take off any byte-order mark."""
    if not isinstance(script, str) or "\0" in script:
        raise QueryError("A script is SQL as text. For a file, give Path(name).read_text().")
    return script.removeprefix("\ufeff")


def split(script: object, parameters: Parameters = None) -> list[ScriptStatement]:
    """A script's statements. A syntax error anywhere is refused before anything runs."""
    script = script_text(script)
    found, first = [], None
    for start, text in [*parser().tokens(script), (len(script), ";")]:
        if text != ";":
            first = start if first is None else first
        elif first is not None:
            found.append(ScriptStatement(script[first:start], script.count("\n", 0, first) + 1))
            first = None
    for place, statement in enumerate(found):
        with at_line(statement):
            text = with_parameters(statement.text, parameters, statement is found[-1])
        found[place] = ScriptStatement(text, statement.line)
        try:
            parser().check(text)
        except ParseError as error:
            raise QueryError(
                f"Line {statement.line}: The script is not valid SQL: {error}."
            ) from None
    return found
