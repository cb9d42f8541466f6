"""Only `engines/trees/` knows DuckDB's JSON, so a new version of DuckDB is followed there alone."""

import ast
import re

from support import ROOT

PACKAGE = ROOT / "sqlsurvey"
TREES = PACKAGE / "engines" / "trees"
DUCKDB_WORDS = re.compile(
    r"cte_map|select_list|from_table|where_clause|function_name|qualified_name|column_name_alias"
    r"|COLUMN_REF|BASE_TABLE|[A-Z_]+_(NODE|MODIFIER)|(COMPARE|OPERATOR|CONJUNCTION|WINDOW)_[A-Z_]+"
)


def raw_uses(path):
    """The places where a file reaches a node's JSON, or spells one of DuckDB's words for it."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        is_word = isinstance(node, ast.Constant) and DUCKDB_WORDS.fullmatch(str(node.value))
        if is_word or (isinstance(node, ast.Attribute) and node.attr == "_json"):
            yield f"{path.name}:{node.lineno}"


def test_no_other_file_reads_the_json():
    others = [path for path in PACKAGE.rglob("*.py") if path.parent != TREES]
    assert [use for path in others for use in raw_uses(path)] == []
    assert list(raw_uses(TREES / "nodes.py"))


def test_only_the_parser_asks_for_the_json():
    files = [*PACKAGE.rglob("*.py"), *(ROOT / "sql_templates").rglob("*.sql")]
    asking = [path for path in files if "serialize_sql(" in path.read_text("utf-8")]
    assert [path.name for path in asking] == ["duckdb_parser.py"]
