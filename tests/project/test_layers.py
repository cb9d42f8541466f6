"""Each package imports only from itself and from the layers before its own."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from support import ROOT

LAYERS = [
    {"errors"},
    {"basics"},
    {"design"},
    {"engines"},
    {"data", "report"},
    {"core"},
    {"inference", "sampling"},
    {"statistics", "variance", "weighting"},
    {"estimation"},
    {"surveysql"},
    {
        "results",
        "connection",
        "notebook",
        "sql_scripts",
        "survey",
        "sample",
        "planning",
        "cli",
        "__init__",
        "__main__",
    },
]
PUBLIC = len(LAYERS) - 1
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
ONLY_IMPORTER = {
    "jinja2": "engines",
    "duckdb": "engines",
    "psycopg": "engines",
    "pyspark": "engines",
}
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
            is_earlier = RANK.get(part, PUBLIC) < RANK[own]
            assert is_earlier or part == own or RANK[own] == PUBLIC, f"{own} imports {name}"
        assert ONLY_IMPORTER.get(library, own) == own, f"{own} imports {name}"
        assert (library, part) != ("scipy", "stats"), "scipy.stats takes a second to import"


def test_statistics_variance_methods_and_weighting_steps_do_not_know_one_another():
    packages = {"statistics", "variance", "weighting"}
    for package in packages:
        names = {name for path in (PACKAGE / package).rglob("*.py") for name in imports(path)}
        used = {name.split(".")[1] for name in names if name.startswith("sqlsurvey.")}
        assert used & packages == {package}


def test_no_files_import_each_other_in_a_circle():
    """Imports for type hints and inside functions count too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)}
        - {module}
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(paths)  # A circle raises.


def test_a_statistic_sees_only_its_sample():
    paths = (PACKAGE / "statistics").rglob("*.py")
    assert [path.name for path in paths if "scanner" in path.read_text("utf-8")] == []


def test_templates_hold_no_logic():
    computing = re.compile(r"""["'] % |{%[-+]? set |startswith|\| *(reject|select|map)""")
    every = (ROOT / "sql_templates").rglob("*.sql")
    templates = [path for path in every if path.parent.name != "dialects"]  # They set constants.
    assert [path.name for path in templates if computing.search(path.read_text("utf-8"))] == []
