"""Remake reference.md from the public docstrings: `python docs/make_reference.py`.

It reads the same table of options as the command does.
"""

import inspect
from collections.abc import Iterator
from pathlib import Path

import sqlsurvey
from sqlsurvey.basics.keywords import Options
from sqlsurvey.basics.signatures import docstring, operation, shared_options

PAGE = Path(__file__).with_name("reference.md")
ORDER = [
    "Design",
    "Stage",
    "Replicates",
    "Source",
    "Query",
    "Question",
    "Survey",
    "Estimates",
    "Table",
    "Model",
    "stack",
    "connect",
    "Connection",
    "run_sql",
    "compile_sql",
    "planning",
    "select",
    "Sample",
    "SurveyError",
    "DesignError",
    "DataError",
    "QueryError",
    "SurveyWarning",
]
OPENING = """\
# Reference

<!-- Made from the docstrings by `python docs/make_reference.py`. Edit those, not this page. -->

Every public name and argument. Import each from `sqlsurvey`. For the command's flags, run \
`sqlsurvey --help`, and for SQL's functions see [Survey SQL](survey-sql.md).

The examples take these as given:

```python
from sqlsurvey import Design, Query, Question, Replicates, Source, Survey, connect, run_sql, select

design = Design(weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
nhanes = Survey("examples/nhanes.csv", design)
```"""


def members(name: str) -> dict[str, object]:
    """A class's own public methods and properties, or a module's functions, by full name."""
    owner = getattr(sqlsurvey, name)
    found = {f"{name}.{key}": getattr(owner, key) for key in vars(owner) if key[0] != "_"}
    return {
        key: value
        for key, value in sorted(found.items())
        if inspect.isroutine(value) or isinstance(value, property)
    }


def link(name: str) -> str:
    return f"[`{name.rpartition('.')[2]}`](#{name.replace('.', '').lower()})"


def overview(name: str) -> str:
    """A docstring's first line, and links to the members."""
    summary = inspect.getdoc(getattr(sqlsurvey, name)).splitlines()[0]
    return f"{summary} {', '.join(map(link, members(name)))}"


def parameters(target: object) -> list[inspect.Parameter] | None:
    """What a caller passes. None for properties, modules, errors and the classes of results."""
    made_for_you = (Exception, sqlsurvey.Estimates, sqlsurvey.Sample)
    if not callable(target) or (inspect.isclass(target) and issubclass(target, made_for_you)):
        return None
    return [p for p in inspect.signature(target).parameters.values() if p.name != "self"]


def signature(name: str, given: list[inspect.Parameter]) -> str:
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in given])
    return f"`{name}{bare}`".replace("'", '"')


def row(name: str, meaning: str) -> str:
    return f"| {name} | {' '.join(meaning.split())} |"


def table(heading: str, meanings: dict[str, str]) -> str:
    rows = (row(f"`{name}`", meaning) for name, meaning in meanings.items())
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *rows])


def entry(name: str, target: object, level: str) -> Iterator[str]:
    """The paragraphs about one name."""
    doc, given = docstring(target), parameters(target)
    yield f"{level} {name}"
    if given is not None:
        yield signature(name, given)
    yield doc.text
    if doc.arguments:
        yield table("Argument", doc.arguments)
    if target is sqlsurvey.Survey:
        yield "The estimating methods share these keyword options:"
        yield table("Option", {option.name: option.help for option in shared_options(Options)})
    if doc.returns:
        yield f"Returns: {doc.returns}"
    if doc.example:
        yield f"```python\n{doc.example}\n```"
    if given and (shared := [o.name for o in operation(target).options.values() if o.shared]):
        yield f"[Options](#survey): {', '.join(f'`{keyword}`' for keyword in sorted(shared))}."


def page() -> str:
    names = sorted(sqlsurvey.__all__, key=ORDER.index)
    contents = [row(link(name), overview(name)) for name in names]
    parts = [OPENING, "\n".join(["| Name | What it is |", "|---|---|", *contents])]
    for name in names:
        parts += entry(name, getattr(sqlsurvey, name), "##")
        for member, target in members(name).items():
            parts += entry(member, target, "###")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
