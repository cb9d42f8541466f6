"""Split a script into statements, and find the queries inside each, with DuckDB's tokenizer."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.errors import QueryError
from sqlsurvey.sql.expressions import Node, ParseError

_OPENING = ("select", "with", "from", "summarize", "describe", "pivot", "unpivot")
_BEFORE_A_TABLE = ("from", "join", "using", "pivot", "unpivot", "summarize", "copy", "table")


@dataclass(frozen=True)
class Token:
    start: int
    """Its place in the statement, in characters."""
    word: str
    """In lower case, and without any quotes of a name."""
    depth: int
    """How many brackets it is inside."""


@dataclass(frozen=True)
class Embedded:
    """A query inside a statement."""

    start: int
    end: int
    tree: Node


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
            word = text[1:-1].replace('""', '"') if text[0] == '"' else text
            found.append(Token(start, word.lower(), depth))
            depth += text == "("
        return found

    @property
    def words(self) -> list[str]:
        return [token.word for token in self.tokens]

    def spelling(self, token: Token) -> str:
        """A name or a piece of text as it was written, without its quotes."""
        text = dict(parser().tokens(self.text))[token.start]
        return text[1:-1].replace(text[0] * 2, text[0]) if text[0] in "'\"" else text

    def queries(self) -> Iterator[Embedded]:
        """The outermost queries that DuckDB can give as trees."""
        tokens, done = self.tokens, 0
        for place, token in enumerate(tokens):
            before = tokens[place - 1].word if place else "("
            opens = token.word in _OPENING or (token.word == "(" and before in ("(", "as"))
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

    def tables_outside(self, queries: list[Embedded]) -> list[Token]:
        """The words that stand where a table could, outside some queries."""
        pairs = zip(self.tokens, self.tokens[1:], strict=False)
        return [
            token
            for before, token in pairs
            if before.word in _BEFORE_A_TABLE
            and not any(q.start <= token.start < q.end for q in queries)
        ]

    def target(self) -> tuple[str, str] | None:
        """The kind and the name of what the statement creates, fills or drops."""
        found = re.match(
            r"(?:create (?:or replace )?(?:temp |temporary )?|(?=drop )drop )(view|table) (?:if (?:not )?exists )?"
            r"|(insert) (?:or \w+ )?into ",
            " ".join(word.replace(" ", "_") for word in self.words) + " ",
        )
        if not found:
            return None
        place = found[0].count(" ")
        while self.words[place + 1 : place + 2] == ["."]:
            place += 2
        return found[1] or "table", self.words[place]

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


def split(script: object) -> list[ScriptStatement]:
    """A script's statements. A syntax error anywhere is refused before anything runs."""
    if not isinstance(script, str) or "\0" in script:
        raise QueryError("A script is SQL as text. For a file, give Path(name).read_text().")
    script = script.removeprefix("\ufeff")
    found, first = [], None
    for start, text in [*parser().tokens(script), (len(script), ";")]:
        if text != ";":
            first = start if first is None else first
        elif first is not None:
            found.append(ScriptStatement(script[first:start], script.count("\n", 0, first) + 1))
            first = None
    for statement in found:
        try:
            parser().check(statement.text)
        except ParseError as error:
            raise QueryError(
                f"Line {statement.line}: The script is not valid SQL: {error}."
            ) from None
    return found
