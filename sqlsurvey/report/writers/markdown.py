"""Write a grid as a Markdown pipe table."""

import re
from html import escape

from sqlsurvey.report.grids.grid import Grid, Row

# An underscore inside a word is no markup. The last two would turn an address into a link.
_MARKUP = re.compile(r"[\\`*\[\]|~${}]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")


def to_markdown(grid: Grid) -> str:
    """Markdown has no spanning headings, so each column's are joined."""
    above: list[list[str]] = [[] for _ in range(grid.width)]
    for span in (span for spans in grid.headings for span in spans if span.text):
        for i in range(span.start, span.stop):
            above[i].append(span.text)
    lines = [
        [_text(text) for text in (grid.corner, *map(": ".join, above))],
        [":---", *(":---" if grid.align(i) == "left" else "---:" for i in range(grid.width))],
        *(
            [_label(row), *(_text(f"{cell.text} {cell.marks}".strip()) for cell in row.cells)]
            for row in grid.rows
        ),
    ]
    first = 0 if grid.has_stub else 1
    blocks = [
        f"**{_text(grid.title.strip())}**" if grid.title.strip() else "",
        "<br>".join(map(_text, grid.subtitle)),
        "\n".join(f"| {' | '.join(line[first:])} |" for line in lines),
        *map(_text, grid.footnotes),
    ]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _label(row: Row) -> str:
    text = _text(row.label)
    return "&emsp;" * row.indent + (f"**{text}**" if row.is_heading and text else text)


def _text(text: str) -> str:
    """Markdown that shows the text just as it is spelled."""
    return escape(_MARKUP.sub(r"\\\g<0>", text), quote=False).replace("\n", "<br>")
