r"""Write a grid as LaTeX in the style of booktabs, for a document to `\input`."""

import re
from collections.abc import Iterator
from dataclasses import replace

from sqlsurvey.report.grids.grid import Cell, Grid, Span
from sqlsurvey.report.writers import fitting

_RULER = replace(fitting.PAGE, heading=fitting.ems, gutter=0.9, longest_label=17)
_ROOM = {"small": 48, "footnotesize": 54}
"""The width in ems of a page's text, with margins of an inch, in two sizes of type."""
_MOST_ROWS = 45
"""A table with more rows would not fit on a page, and so can't float."""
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
    "\n": r"\strut\\\strut ",
}
_NEEDS_T1 = re.compile("[«»ÐÞðþĄąĐđĘęĮįŊŋŲųǪǫ‚„‹›]")
"""The characters that pdfLaTeX has only in the font encoding T1."""
_NEEDS_UNICODE = re.compile("[ĦħĸĿŀŉŦŧſ]|[^\0-ſǪǫȘșȚț‐-―‘’‚“”„•…‰‹›€№™←-↓]")
"""The characters that pdfLaTeX lacks even in T1."""


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(c, c) for c in text.replace("--", "-\0-")).replace("\0", "{}")


def _unbroken(text: str) -> str:
    """Escaped text for a place where TeX takes no line break, such as a table's cell."""
    return rf"\shortstack[l]{{\strut {_escaped(text)}\strut}}" if "\n" in text else _escaped(text)


def _needs(text: str, is_long: bool) -> str:
    """A LaTeX comment that names the packages and the engine that the table's text needs."""
    needs = rf"% Needs \usepackage{{booktabs{',longtable' * is_long}}}"
    if _NEEDS_UNICODE.search(text):
        return rf"{needs} and XeLaTeX or LuaLaTeX, with a font that has the table's letters"
    return rf"{needs} \usepackage[T1]{{fontenc}}" if _NEEDS_T1.search(text) else needs


def to_tex(grid: Grid) -> str:
    """A floating table, or one that runs over pages if it is long. Wide ones come in parts."""
    size = "small" if fitting.total_width(grid, _RULER) <= _ROOM["small"] else "footnotesize"
    parts = fitting.parts(grid, _RULER, _ROOM[size])
    is_long = sum(len(part.rows) + len(part.headings) + 1 for part in parts) > _MOST_ROWS
    caption = rf"\caption{{{_escaped(grid.title)}}}" if grid.title else ""
    if "\n" in grid.title:
        box = rf"\parbox[t]{{0.8\linewidth}}{{\raggedright\strut {_escaped(grid.title)}}}"
        caption = rf"\caption[{{{_escaped(' '.join(grid.title.split()))}}}]{{{box}}}"
    lines = [r"\begingroup" if is_long else rf"\begin{{table}}[htbp]\centering{caption}"]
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
    text = "\n".join([*lines, r"\endgroup" if is_long else r"\end{table}"])
    return f"{_needs(text, is_long)}\n{text}\n"


def _head(grid: Grid) -> Iterator[str]:
    sizes = fitting.widths(grid, _RULER)

    def heading(span: Span) -> str:
        text, room = _escaped(span.text), fitting.spanned(sizes[span.start : span.stop], _RULER)
        if fitting.ems(span.text) > room + 0.1 or "\n" in span.text:
            text = rf"\parbox[b]{{{room:.1f}em}}{{\centering\strut {text}\strut}}"
        count = span.stop - span.start
        return text if count == 1 else rf"\multicolumn{{{count}}}{{c}}{{{text}}}"

    yield r"\toprule"
    for spans in grid.headings:
        is_last = spans is grid.headings[-1]
        yield " & ".join([_unbroken(grid.corner) * is_last, *map(heading, spans)]) + r" \\"
        rules = (rf"\cmidrule(lr){{{s.start + 2}-{s.stop + 1}}}" for s in spans if s.text)
        yield r"\midrule" if is_last else "".join(rules)


def _body(grid: Grid) -> Iterator[str]:
    measures, stub = fitting.measures(grid, _RULER), fitting.stub_width(grid, _RULER)
    for number, row in enumerate(grid.rows):
        label = rf"\textbf{{{_escaped(row.label)}}}" if row.is_heading else _escaped(row.label)
        if _RULER.heading(row.label) + row.indent > stub + 0.1 or "\n" in row.label:
            label = rf"\parbox[b]{{{stub - row.indent:.1f}em}}{{\raggedright\strut {label}\strut}}"
        if row.is_heading and number:
            yield r"\addlinespace[0.3em]"
        label = r"\quad " * row.indent + label
        yield " & ".join([label, *map(_cell, row.cells, measures)]) + r" \\"


def _cell(cell: Cell, column: fitting.Measure) -> str:
    if not cell.text:
        return ""
    text = _unbroken(re.sub(r"(?<!e)-", "−", cell.text) if cell.figures else cell.text)
    text += rf"\textsuperscript{{\,{_escaped(cell.marks)}}}" if cell.marks else ""
    # TeX's digits are half an em wide, a tenth less than those that were measured.
    padding = rf"\hspace{{{0.92 * column.padding[cell]:.2f}em}}" * bool(column.padding[cell])
    return rf"\makebox[{0.95 * column.width:.2f}em][l]{{{padding}{text}}}"
