"""Write a grid as a Markdown pipe table."""

from sqlsurvey.report.export import markdown_text
from sqlsurvey.report.formatted.grid import Cell, Grid, Row


def to_markdown(grid: Grid) -> str:
    """Markdown has no spanning headings, so each column's are joined."""
    above: list[list[str]] = [[] for _ in range(grid.width)]
    for span in (span for spans in grid.headings for span in spans if span.text):
        for i in range(span.start, span.stop):
            above[i].append(span.text)
    lines = [
        [markdown_text(text) for text in (grid.corner, *map(": ".join, above))],
        [":---", *["---:"] * grid.width],
        *([_label(row), *map(_cell, row.cells)] for row in grid.rows),
    ]
    blocks = [f"**{markdown_text(grid.title.strip())}**"] if grid.title.strip() else []
    blocks.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    blocks += map(markdown_text, grid.footnotes)
    return "\n\n".join(blocks) + "\n"


def _label(row: Row) -> str:
    text = markdown_text(row.label)
    return "&emsp;" * row.indent + (f"**{text}**" if row.is_heading and text else text)


def _cell(cell: Cell) -> str:
    return markdown_text(f"{cell.text} {cell.marks}".strip())
