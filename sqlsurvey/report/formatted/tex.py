r"""Write a grid as LaTeX in the style of booktabs, for a document to `\input`."""

import re
from collections.abc import Iterator
from dataclasses import replace

from sqlsurvey.report.formatted import fitting
from sqlsurvey.report.formatted.grid import Cell, Grid, Span

_RULER = replace(fitting.PRINT, heading=fitting.ems, gutter=0.9, longest_label=17)
_ROOM = {"small": 48, "footnotesize": 54}
"""The width in ems of a page's text, with margins of an inch, in two sizes of type."""
_MOST_ROWS = 45
"""A table with more would not fit on a page, and so can't float."""
_ESCAPES = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # At the start of a row, these two would be read as options of the \\ before it.
    "[": "{[}",
    "*": "{*}",
    "]": "{]}",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "–": "--",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "²": r"\textsuperscript{2}",
    "μ": r"$\mu$",
    "ₑ": r"\textsubscript{e}",
}


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(c, c) for c in text.replace("--", "-\0-")).replace("\0", "{}")


def to_tex(grid: Grid) -> str:
    """A floating table, or one that runs over pages if it is long. Wide ones come in parts."""
    size = "small" if fitting.total_width(grid, _RULER) <= _ROOM["small"] else "footnotesize"
    parts = fitting.parts(grid, _RULER, _ROOM[size])
    is_long = sum(len(part.rows) + len(part.headings) + 1 for part in parts) > _MOST_ROWS
    caption = rf"\caption{{{_escaped(grid.title)}}}" if grid.title else ""
    lines = [rf"% Needs \usepackage{{booktabs{',longtable' * is_long}}}"]
    lines.append(r"\begingroup" if is_long else rf"\begin{{table}}[htbp]\centering{caption}")
    lines.append(rf"\{size}\setlength{{\tabcolsep}}{{0.45em}}")
    for number, part in enumerate(parts):
        head, specification = list(_head(part)), f"{{l{'c' * part.width}}}"
        if is_long:
            # Every longtable counts as a table, but the parts share a number.
            lines += [r"\addtocounter{table}{-1}"] * bool(number)
            lines.append(rf"\begin{{longtable}}{specification}")
            if caption and not number:
                lines += [rf"{caption}\\", *head, r"\endfirsthead"]
            lines += [*head, r"\endhead", r"\bottomrule\endfoot", *_body(part), r"\end{longtable}"]
        else:
            lines += [rf"\par\medskip\begin{{tabular}}{specification}", *head, *_body(part)]
            lines += [r"\bottomrule", r"\end{tabular}"]
    width = min(max(24, *(fitting.total_width(part, _RULER) for part in parts)), _ROOM[size])
    if grid.notes:
        notes = (_escaped(note) + r"\par" for note in grid.footnotes)
        start = rf"\par\smallskip\centering\parbox{{{width:.1f}em}}{{\footnotesize\raggedright"
        lines += [start, *notes, r"}\par"]
    return "\n".join([*lines, r"\endgroup" if is_long else r"\end{table}"]) + "\n"


def _head(grid: Grid) -> Iterator[str]:
    sizes = fitting.widths(grid, _RULER)

    def heading(span: Span) -> str:
        text, room = _escaped(span.text), fitting.spanned(sizes[span.start : span.stop], _RULER)
        if fitting.ems(span.text) > room + 0.1:
            text = rf"\parbox[b]{{{room:.1f}em}}{{\centering\strut {text}\strut}}"
        count = span.stop - span.start
        return text if count == 1 else rf"\multicolumn{{{count}}}{{c}}{{{text}}}"

    yield r"\toprule"
    for spans in grid.headings:
        is_last = spans is grid.headings[-1]
        yield " & ".join([_escaped(grid.corner) * is_last, *map(heading, spans)]) + r" \\"
        rules = (rf"\cmidrule(lr){{{s.start + 2}-{s.stop + 1}}}" for s in spans if s.text)
        yield r"\midrule" if is_last else "".join(rules)


def _body(grid: Grid) -> Iterator[str]:
    measures, stub = fitting.columns(grid, _RULER), fitting.stub_width(grid, _RULER)
    for number, row in enumerate(grid.rows):
        label = rf"\textbf{{{_escaped(row.label)}}}" if row.is_heading else _escaped(row.label)
        if _RULER.heading(row.label) + row.indent > stub + 0.1:
            label = rf"\parbox[b]{{{stub - row.indent:.1f}em}}{{\raggedright\strut {label}\strut}}"
        if row.is_heading and number:
            yield r"\addlinespace[0.3em]"
        label = r"\quad " * row.indent + label
        yield " & ".join([label, *map(_cell, row.cells, measures)]) + r" \\"


def _cell(cell: Cell, column: fitting.Column) -> str:
    if not cell.text:
        return ""
    text = _escaped(re.sub(r"(?<!e)-", "−", cell.text) if cell.figures else cell.text)
    text += rf"\textsuperscript{{\,{_escaped(cell.marks)}}}" if cell.marks else ""
    # TeX's digits are half an em wide, a tenth less than those that were measured.
    padding = rf"\hspace{{{0.92 * column.padding[cell]:.2f}em}}" * bool(column.padding[cell])
    return rf"\makebox[{0.95 * column.width:.2f}em][l]{{{padding}{text}}}"
