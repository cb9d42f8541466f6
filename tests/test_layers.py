"""Each layer imports only from itself and those before it."""

import ast

import pytest
from support import ROOT

LAYERS = [
    {"errors", "basics", "design", "inference"},
    {"sql"},
    {"engines"},
    {"sources"},
    {"rows"},
    {"statistics", "reduction", "variance", "estimation"},
    {"weighting", "tables", "query", "planning", "sampling"},
    {"report", "summary", "saving"},
    {"estimates", "survey", "sample", "cli", "__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
ONLY_IMPORTER = {"jinja2": "sql", "duckdb": "engines", "pyspark": "engines"}
PACKAGE = ROOT / "sqlsurvey"


def imports(path):
    """Every dotted name that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: path.relative_to(PACKAGE).as_posix()
)
def test_imports_point_down(path):
    own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    assert own in RANK, f"Give {own} a place in LAYERS."
    for name in imports(path):
        library, part, *_ = [*name.split("."), "__init__"]
        if library == "sqlsurvey":
            assert RANK.get(part, RANK["__init__"]) <= RANK[own], f"{own} imports {name}"
        assert ONLY_IMPORTER.get(library, own) == own, f"{own} imports {name}"
        assert (library, part) != ("scipy", "stats"), "scipy.stats takes a second to import"
