"""Write a grid as HTML: a fragment for a notebook, or a page of its own."""

from html import escape

from sqlsurvey.report.grids.grid import Align, Cell, Grid
from sqlsurvey.report.writers.fitting import PAGE, Measure, measures

# The last two keep MathJax from typesetting a label such as "$10 to $20".
_CLASSES = "sqlsurvey-table tex2jax_ignore mathjax_ignore"
_STYLE = """<style>
.sqlsurvey-table { overflow-x: auto; font: 14px/1.35 Arial, Helvetica, sans-serif; }
.sqlsurvey-table table { border-collapse: collapse; font: inherit; table-layout: auto; margin: 0; }
.sqlsurvey-table caption { caption-side: top; text-align: left; font-weight: bold;
  font-size: 1.1em; color: inherit; padding: 0 0 0.5em; }
.sqlsurvey-table caption div { font-weight: normal; font-size: 0.85em; }
.sqlsurvey-table table tr { background: none; }
.sqlsurvey-table table :is(th, td) { padding: 0.22em 0.6em; text-align: center;
  vertical-align: bottom; border: 0; }
.sqlsurvey-table thead { border-top: 2px solid; border-bottom: 1px solid; }
.sqlsurvey-table thead div { border-bottom: 1px solid #999; padding-bottom: 0.2em; }
.sqlsurvey-table tbody { border-bottom: 2px solid; }
.sqlsurvey-table table :is(.stub, .left) { text-align: left; max-width: 24em; }
.sqlsurvey-table table .right { text-align: right; white-space: nowrap; }
.sqlsurvey-table tbody th { font-weight: normal; }
.sqlsurvey-table tbody .heading th { font-weight: bold; padding-top: 0.5em; }
.sqlsurvey-table tbody span { display: inline-block; box-sizing: border-box; text-align: left;
  white-space: nowrap; }
.sqlsurvey-table sup { line-height: 0; font-size: 0.75em; padding-left: 0.1em; }
.sqlsurvey-table table tfoot td { text-align: left; font-size: 0.85em; padding-top: 0.6em; }
.sqlsurvey-table tfoot div { width: 0; min-width: 100%; }
</style>"""


def to_fragment(grid: Grid) -> str:
    """The table with its styles, which touch nothing else on a page."""
    lines = [f'<div class="{_CLASSES}">', _STYLE, "<table>"]
    has_stub, aligns = grid.has_stub, [grid.align(i) for i in range(grid.width)]
    across = f'colspan="{grid.width + has_stub}"'
    if grid.title or grid.subtitle:
        subtitle = "".join(f"<div>{_text(line)}</div>" for line in grid.subtitle)
        lines.append(f"<caption>{_text(grid.title)}{subtitle}</caption>")
    lines.append("<thead>")
    for spans in grid.headings:
        is_last = spans is grid.headings[-1]
        own = [f'<th class="stub" scope="col">{_text(grid.corner) * is_last}</th>'] * has_stub
        for span in spans:
            text, count = _text(span.text), span.stop - span.start
            ruled = f"<div>{text}</div>" if text and not is_last else text
            own.append(
                f'<th class="{aligns[span.start]}" scope="col" colspan="{count}">{ruled}</th>'
            )
        lines.append(f"<tr>{''.join(own)}</tr>")
    lines.append("</thead>\n<tbody>")
    columns = measures(grid, PAGE)
    for row in grid.rows:
        indent = f' style="padding-left:{0.6 + row.indent:g}em"' if row.indent else ""
        start = '<tr class="heading">' if row.is_heading else "<tr>"
        if row.runs_across:
            cells = f'<th class="stub" {across}{indent}>{_text(row.label)}</th>'
        else:
            cells = f'<th class="stub" scope="row"{indent}>{_text(row.label)}</th>' * has_stub
            cells += "".join(map(_cell, row.cells, columns, aligns))
        lines.append(f"{start}{cells}</tr>")
    lines.append("</tbody>")
    if grid.notes:
        notes = "\n".join(f"<div>{_text(note)}</div>" for note in grid.footnotes)
        lines.append(f"<tfoot><tr><td {across}>\n{notes}\n</td></tr></tfoot>")
    return "\n".join([*lines, "</table>", "</div>"])


def to_page(grid: Grid) -> str:
    """A whole page, which needs no other file."""
    head = f'<meta charset="utf-8">\n<title>{escape(grid.title or "Table")}</title>'
    body = f'<body style="margin:2em">\n{to_fragment(grid)}\n</body>'
    return f'<!DOCTYPE html>\n<html lang="en">\n<head>\n{head}\n</head>\n{body}\n</html>\n'


def _cell(cell: Cell, column: Measure, align: Align) -> str:
    if not cell.text:
        return "<td></td>"
    marks = f"<sup>{_text(cell.marks)}</sup>" if cell.marks else ""
    text = _text(cell.text.replace("-", "−") if cell.figures else cell.text)
    if align == "left":
        return f'<td class="left">{text}{marks}</td>'
    if align == "right":
        after = column.width - column.padding[cell] - PAGE.width(cell.text)
        return f'<td class="right" style="padding-right:{0.6 + after:.2f}em">{text}{marks}</td>'
    box = f"min-width:{column.width:.2f}em;padding-left:{column.padding[cell]:.2f}em"
    return f'<td><span style="{box}">{text}{marks}</span></td>'


def _text(text: str) -> str:
    return escape(text).replace("\n", "<br>")
