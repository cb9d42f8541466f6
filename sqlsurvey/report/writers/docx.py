"""Write a grid as a Word document, with python-docx."""

from datetime import UTC, datetime
from io import BytesIO
from pathlib import Path
from typing import Any

from sqlsurvey.report.grids.grid import Grid
from sqlsurvey.report.writers import fitting
from sqlsurvey.report.writers.fitting import PAGE

_SIZE = 9
"""The type's size in points, and so the width of an em."""
_PAGE = (612, 792)
_MARGIN = 60
_LEFT, _CENTRE = 0, 1
_THICK, _THIN = 10, 4
"""The rules, in eighths of a point."""


def _points(size: float) -> int:
    """A length in points, converted to Word's English Metric Units."""
    return round(size * 12_700)


def write_docx(grid: Grid, path: Path) -> None:
    """The page is turned if the table is wide, and if it is wider still it comes in parts."""
    from docx import Document

    document: Any = Document()
    properties = document.core_properties
    properties.title, properties.author, properties.comments = grid.title[:255], "", ""
    properties.created = properties.modified = datetime.now(UTC)
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size = "Arial", _points(_SIZE)
    normal.paragraph_format.line_spacing = 1
    normal.paragraph_format.space_before = normal.paragraph_format.space_after = _points(1.5)

    section = document.sections[0]
    is_wide = fitting.total_width(grid, PAGE) + PAGE.gutter > (_PAGE[0] - 2 * _MARGIN) / _SIZE
    width, height = _PAGE[::-1] if is_wide else _PAGE
    section.orientation = int(is_wide)
    section.page_width, section.page_height = _points(width), _points(height)
    section.left_margin = section.right_margin = _points(_MARGIN)
    section.top_margin = section.bottom_margin = _points(_MARGIN)

    room = (width - 2 * _MARGIN) / _SIZE - PAGE.gutter
    parts = fitting.parts(grid, PAGE, room)
    for number, part in enumerate(parts):
        title = document.add_paragraph()
        run = title.add_run(grid.title + " (continued)" * bool(number and grid.title))
        run.bold, run.font.size = True, _points(_SIZE + 1.5)
        title.paragraph_format.keep_with_next = True
        title.paragraph_format.space_before = _points(16 * bool(number))
        title.paragraph_format.space_after = _points(6)
        _add_table(document, part, room)
    for number, note in enumerate(grid.footnotes):
        paragraph = document.add_paragraph()
        paragraph.add_run(note).font.size = _points(_SIZE - 1)
        paragraph.paragraph_format.space_before = _points(0 if number else 5)
    document.save(stream := BytesIO())
    path.write_bytes(stream.getvalue())


def _add_table(document: Any, grid: Grid, room: float) -> None:
    sizes = [fitting.stub_width(grid, PAGE), *fitting.widths(grid, PAGE)]
    spare = min(max(room - fitting.spanned(sizes, PAGE), 0) / len(sizes), 4)
    sizes = [size + spare for size in sizes]
    table = document.add_table(0, len(sizes))
    table.autofit = False
    for column, size in zip(table.columns, sizes, strict=True):
        column.width = _points((size + PAGE.gutter) * _SIZE)
    # The gutter is in the widths, so cells need next to no margins.
    margins = _element("tblCellMar")
    margins.extend(_element(side, w=20, type="dxa") for side in ("left", "right"))
    table._tbl.tblPr.insert_element_before(margins, "w:tblLook")

    for spans in grid.headings:
        is_last = spans is grid.headings[-1]
        cells = _add_row(table, "tblHeader")
        rules = {"top": _THICK} if spans is grid.headings[0] else {}
        _fill(cells[0], grid.corner * is_last, _LEFT, True, rules | {"bottom": _THIN * is_last})
        for span in spans:
            first, last = cells[span.start + 1], cells[span.stop]
            cell = first if first is last else first.merge(last)
            paragraph = _fill(cell, span.text, _CENTRE, True, rules | {"bottom": _THIN * is_last})
            if span.text and not is_last:
                _underline(paragraph)

    measures = fitting.measures(grid, PAGE)
    for row in grid.rows:
        cells = _add_row(table)
        rules = {"bottom": _THICK} if row is grid.rows[-1] else {}
        label = _fill(cells[0], row.label, _LEFT, row.is_heading, rules).paragraph_format
        label.left_indent = _points(row.indent * _SIZE)
        if row.is_heading:
            label.space_before, label.keep_with_next = _points(4), True
        for target, cell, column, size in zip(
            cells[1:], row.cells, measures, sizes[1:], strict=True
        ):
            text = cell.text.replace("-", "−") if cell.figures else cell.text
            paragraph = _fill(target, text, _LEFT, False, rules)
            indent = (size + PAGE.gutter - column.width) / 2 + column.padding[cell]
            paragraph.paragraph_format.left_indent = _points(indent * _SIZE - 1)
            if cell.marks:
                paragraph.add_run(cell.marks).font.superscript = True


def _add_row(table: Any, *properties: str) -> Any:
    row = table.add_row()
    row._tr.get_or_add_trPr().extend(map(_element, ("cantSplit", *properties)))
    return row.cells


def _fill(cell: Any, text: str, alignment: int, bold: bool, rules: dict[str, int]) -> Any:
    """Put text in a cell with rules on some of its sides, and return its paragraph."""
    properties = cell._tc.get_or_add_tcPr()
    if any(rules.values()):
        borders = _element("tcBorders")
        borders.extend(_element(side, val="single", sz=sz) for side, sz in rules.items() if sz)
        properties.append(borders)
    properties.append(_element("vAlign", val="bottom"))
    paragraph = cell.paragraphs[0]
    paragraph.alignment = alignment
    paragraph.add_run(text).bold = bold or None
    return paragraph


def _underline(paragraph: Any) -> None:
    """Rule a spanning heading off, with a gap between its rule and its neighbour's."""
    borders = _element("pBdr")
    borders.append(_element("bottom", val="single", sz=_THIN, space=2))
    paragraph._p.get_or_add_pPr().insert(0, borders)
    paragraph.paragraph_format.left_indent = paragraph.paragraph_format.right_indent = _points(2)


def _element(name: str, **attributes: object) -> Any:
    """A piece of Word's XML, for a setting that python-docx has no method for."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{name}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()})
