"""Remake reference.md from the public docstrings: `python docs/make_reference.py`.

Griffe parses the docstrings. Signatures come from the running code, so defaults show as values.
"""

import inspect
import re
import typing
from collections.abc import Iterator
from pathlib import Path

import griffe

import sqlsurvey
from sqlsurvey.core import options

PAGE = Path(__file__).with_name("reference.md")
ORDER = [
    "Design",
    "Stage",
    "Replicates",
    "Source",
    "Query",
    "Survey",
    "Estimates",
    "Table",
    "Model",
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
from sqlsurvey import Design, Query, Replicates, Source, Survey, run_sql, select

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


def shared_options(given: list[inspect.Parameter]) -> str:
    """The keywords that a method's `**options` stands for, which its annotation names."""
    if not given or given[-1].name != "options":
        return ""
    keywords = typing.get_type_hints(getattr(options, re.findall(r"\w+", given[-1].annotation)[-1]))
    return f"[Options](#survey): {', '.join(f'`{keyword}`' for keyword in sorted(keywords))}."


def row(name: str, meaning: str) -> str:
    return f"| {name} | {' '.join(meaning.split())} |"


def entry(name: str, target: object, level: str) -> Iterator[str]:
    """The paragraphs about one name."""
    yield f"{level} {name}"
    given = parameters(target)
    if given is not None:
        yield signature(name, given)
    for section in griffe.Docstring(inspect.getdoc(target)).parse("google", warnings=False):
        match section:
            case griffe.DocstringSectionText():
                yield section.value
            case griffe.DocstringSectionParameters():
                rows = [row(f"`{p.name}`", p.description) for p in section.value]
                yield "\n".join(["| Argument | Meaning |", "|---|---|", *rows])
            case griffe.DocstringSectionReturns():
                yield f"Returns: {section.value[0].description}"
            case griffe.DocstringSectionAdmonition(title="Example"):
                yield f"```python\n{section.value.description}\n```"
            case _:
                raise ValueError(f"{name}'s docstring has a section that this script can't show.")
    if shared := shared_options(given or []):
        yield shared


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
