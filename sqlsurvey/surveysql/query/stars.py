"""Write out `COLUMNS(…)` as one expression for each column that it matches."""

from collections.abc import Callable, Sequence
from contextlib import closing

from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.duckdb_parser import parsed, parser
from sqlsurvey.engines.trees.nodes import Node, Star, rewritten, unpacked, walk
from sqlsurvey.engines.trees.queries import QueryNode, as_table, select
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import sql_of

Starred = Callable[[Star], Sequence[tuple[str, Node]]]
"""Gives the name and the expression of each column of a star, whatever its pattern."""


def each_column(node: Node, starred: Starred) -> list[Node]:
    """An expression once for each column of its COLUMNS, under the name that DuckDB gives it."""
    if not _stars(node):
        return [node]
    node = unpacked(node, lambda inner: [one.but(alias="") for one in each_column(inner, starred)])
    if not (stars := _stars(node)):
        return [node]
    if len(set(map(sql_of, stars))) > 1:
        refuse("two different COLUMNS in one expression", "Name each column")
    return [
        _with_column(node, stars, value).but(alias=name)
        for name, value in _matching(stars[0].but(alias=node.alias), starred)
    ]


def _stars(node: Node) -> list[Star]:
    parts = walk(node, lambda part: not isinstance(part, QueryNode | Star))
    return [part for part in parts if isinstance(part, Star) and part.is_columns]


def _with_column(node: Node, stars: list[Star], value: Node) -> Node:
    return rewritten(node, lambda part: value.but(alias=part.alias) if part in stars else None)


def _matching(star: Star, starred: Starred) -> list[tuple[str, Node]]:
    """DuckDB applies the pattern and the alias, to a row that holds each column's position."""
    columns = starred(star)
    if not star.pattern and not star.alias:
        return list(columns)
    names = list({name.lower(): name for name, _ in columns}.values())
    row = select([parsed(str(n)).but(alias=name) for n, name in enumerate(names)])
    choice = parsed("COLUMNS(*)").but(pattern=star.pattern, alias=star.alias)
    with closing(DuckDBEngine()) as engine, engine.session() as session:
        found = session.run(parser().query_text(select([choice], as_table(row))))
    assert found is not None
    places = (column[0].as_py() for column in found.columns)
    titles = {names[n].lower(): title for title, n in zip(found.column_names, places, strict=True)}
    # After a join, two columns may share a name.
    return [(titles[name.lower()], value) for name, value in columns if name.lower() in titles]
