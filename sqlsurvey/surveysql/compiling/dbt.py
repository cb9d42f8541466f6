"""Read dbt's `ref` and `source` in a script, and keep all other Jinja out of compiled SQL.

dbt renders a model's whole text, its comments and literals included, so a value such as
`{{ Q1 }}` would silently vanish from a condition.
"""

import ast
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

from sqlsurvey.data.queries.views import Entry, find_table, full_name
from sqlsurvey.data.relation import Relation, ScannedTable, Standalone, unused_name
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.templates import literal, quote
from sqlsurvey.errors import DataError, QueryError, argument, listing, suggestion

_PIECES = re.compile(
    r"""(?P<comment>--[^\r\n]*|/\*.*?\*/)
    |(?P<text>(?<!\w)[eE]'(?:[^'\\]|\\.|'')*'|'(?:[^']|'')*')
    |(?P<tag>\$(?:[^\W\d]\w*)?\$)(?P<dollar_text>.*?)(?P=tag)
    |(?P<dot>\.\s*)?(?P<name>"(?:[^"]|"")*")
    |\{\{-?\s*(?P<call>\w+\s*\(.*?\))\s*-?\}\}
    |(?P<mark>\{(?=[{%\#]))""",
    re.VERBOSE | re.DOTALL,
)
"""The pieces of SQL that can hold the start of a Jinja tag."""
_MARK = re.compile(r"\{(?=[{%#])")
_NAME_LIST = re.compile(r'\b(?:AS [\w"]+|USING) ?\((?:(?:\w+|"(?:[^"]|"")*"), )*\Z')
"""The start of a list of columns' names, after a table's alias or USING."""
_SOURCE_LINE = "--| "


def with_tables(script: str, table_for: Callable[[re.Match[str], list[str]], str]) -> str:
    """A script with SQL from `table_for` in place of each `ref` and `source`.

    `table_for` is given the call as it was found, and the table's schema, if any, and name.
    """

    def change(found: re.Match[str]) -> str:
        if not found["call"]:
            return found[0]
        return table_for(found, _table_name(found["call"])) + "\n" * found[0].count("\n")

    return _PIECES.sub(change, script)


def _table_name(call: str) -> list[str]:
    try:
        tree = ast.parse(call, mode="eval").body
        assert isinstance(tree, ast.Call)
        names = [ast.literal_eval(one) for one in tree.args]
        options = {one.arg: ast.literal_eval(one.value) for one in tree.keywords}
    except (SyntaxError, ValueError, AssertionError):
        names, options = [], {}
    match call.partition("(")[0].strip(), names, list(options.items()):
        case "source", [str(), str()], []:
            return names
        case "ref", [str(name)] | [str(), str(name)], []:
            return [name]
        case "ref", [str(name)] | [str(), str(name)], [("v" | "version", version)]:
            return [f"{name}_v{version}"]
    raise QueryError(
        f"{call} can't be compiled. Of dbt's Jinja, a script takes only ref('model') and "
        "source('source', 'table'), with the names in quotes. Configure the model in its YAML."
    )


def located(parts: Sequence[str], entries: Sequence[Entry], length: int = 3) -> str:
    """The full name of a model's or source's table, which dbt may keep in any schema.

    `length` is how many of the name's last parts to give.
    """
    name = parts[-1]
    found = find_table(".".join(map(quote, parts)), entries) or find_table(quote(name), entries)
    named = [found] if found else [e for e in entries if e["table_name"].lower() == name.lower()]
    if len(named) > 1:
        names = listing([".".join(full_name(entry)) for entry in named])
        raise DataError(f"{name} could be {names}. Compile on a database that has only one.")
    if not named:
        hint = suggestion(name, [entry["table_name"] for entry in entries])
        raise DataError(
            f"There is no table {name}, and compiling needs its columns.{hint} Build it with dbt "
            "first, and give its database as " + argument("connection") + "."
        )
    return ".".join(map(quote, full_name(named[0])[-length:]))


def with_names_replaced(sql: str, replacements: Mapping[str, str]) -> str:
    """SQL with other text in place of some quoted names."""
    return _PIECES.sub(lambda found: replacements.get(found[0], found[0]), sql)


def on_server(sql: str, calls: Mapping[str, str]) -> str:
    """A server's SQL with each `ref` or `source` in place of its table, and no other Jinja."""
    if found := re.search(r"\{[{%#]|\$\{", sql):
        raise QueryError(
            f"A name or some text has {found[0]}, which dbt or Spark would replace. Rename or "
            "recode it in a view on the server."
        )
    for table, call in calls.items():
        sql = sql.replace(f"\nFROM {table} AS coded\n", f"\nFROM {call} AS coded\n")
    return sql


def without_jinja(sql: str) -> str:
    """SQL of the same meaning in which no Jinja tag starts."""

    def change(found: re.Match[str]) -> str:
        if not _MARK.search(found[0]) and not found["mark"]:
            return found[0]
        if found["text"]:
            return _continued(found["text"])
        if found["tag"]:
            return _continued(literal(found["dollar_text"]))
        if found["name"]:
            return _name_as_text(found)
        return "{ " if found["mark"] else _MARK.sub("{ ", found[0])

    return _PIECES.sub(change, sql)


def _continued(text: str) -> str:
    """SQL joins literals that only a line break parts, and the result is still one literal."""
    return _MARK.sub("{'\n'", text)


def _name_as_text(found: re.Match[str]) -> str:
    """A quoted name can't be broken over lines, so use a form that takes the name as a literal."""
    name = found["name"][1:-1].replace('""', '"')
    before = found.string[: found.start()].rsplit(None, 1)[-1].upper()
    if found["dot"]:
        return f"[{_continued(literal(name))}]"
    if before == "AS" or _NAME_LIST.search(found.string, 0, found.start()):
        return _continued(literal(name))
    if before in ("FROM", "JOIN"):
        return f"query_table({_continued(literal(found['name']))})"
    pattern = "".join(c if c.isalnum() else f"\\x{{{ord(c):x}}}" for c in name)
    return f"COLUMNS('(?i)^{pattern}$')"


class PlainlyNamed(Standalone):
    """A source that gives a second, plain name to each column whose own would start a Jinja tag.

    `without_jinja` reads such a column by a pattern, and an expression can have only one pattern.
    """

    def __init__(self, relation: Relation) -> None:
        super().__init__(relation)
        self._table = ""
        self._names: dict[str, str] = {}

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        scan = super().scan(session, columns, keys)
        every = [*columns, *scan.ids.values(), *scan.labels.values(), *scan.spellings.values()]
        marked = dict.fromkeys(filter(_MARK.search, every))
        if not marked:
            return scan
        self._names = {
            quote(name): quote(unused_name(f"renamed_{n}", self.columns))
            for n, name in enumerate(marked, 1)
        }
        copies = ", ".join(f"{name} AS {plain}" for name, plain in self._names.items())
        self._table = f"(SELECT *, {copies} FROM {scan.table})"
        return replace(scan, table=self._table)

    def renamed(self, step: str) -> str:
        """A step with the plain names in its own expressions."""
        if not self._names:
            return step
        parts = step.split(self._table)
        return self._table.join(with_names_replaced(part, self._names) for part in parts)


def source_comment(script: str) -> str:
    """A script as a comment, with a backslash inside the start of any Jinja tag."""
    escaped = re.sub(r"\{(?=\\*[{%#])", r"{\\", script.strip())
    lines = re.split(r"\r\n|\r|\n", escaped)
    return "\n".join(_SOURCE_LINE + line if line else _SOURCE_LINE.rstrip() for line in lines)


def source_of(compiled: str) -> str:
    """The script that `source_comment` wrote at the top of some compiled SQL."""
    opening = re.match(r"(?:--.*\n)*", compiled)
    lines = re.findall(r"(?m)^--\| ?(.*)", opening[0] if opening else "")
    return re.sub(r"\{\\(?=\\*[{%#])", "{", "\n".join(lines))
