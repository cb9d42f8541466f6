"""Make text safe for a terminal, and measure it in the terminal's cells."""

import re
from collections.abc import Iterator

CONTROLS = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
"""Characters that move the cursor, reorder the rest of the line, or can't be encoded."""


def printable(text: str) -> str:
    r"""`text` on one line, with each control code spelled out (`\n`, `\x1b`)."""
    return CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def printable_lines(text: str) -> str:
    """Like `printable`, but keeps line breaks."""
    return "\n".join(map(printable, re.split(r"\r?\n", text)))


def cells(text: str) -> int:
    """The width of printable lines in terminal cells: two for 東, none for a combining accent."""
    if "\n" in text:
        return max(map(cells, text.split("\n")))
    if text.isascii():
        return len(text)
    from wcwidth import wcswidth  # Slow to import, and most tables are all ASCII.

    width: int = wcswidth(text)
    return width if width >= 0 else len(text)  # wcswidth gives -1 if there is a control code.


def wrap(text: str, width: int) -> list[str]:
    """Break text into lines of at most `width` terminal cells, at spaces where possible.

    `textwrap` counts characters, so it would misjudge wide and combining ones.
    """
    if "\n" in text:
        return [line for own in text.split("\n") for line in wrap(own, width)]
    if cells(text) <= width:
        return [text]
    lines: list[str] = []
    line = ""
    for character in text:
        if character != " " and line and cells(line + character) > width:
            before, _, word = line.rpartition(" ")
            done, line = (before, word) if before.strip() else (line, "")
            lines.append(done.rstrip())
        line += character
    return [*lines, line.rstrip()]


def hanging(text: str, indent: int, width: int) -> Iterator[str]:
    """Wrap text with a hanging indent: every line but the first is indented."""
    first = wrap(text, width)[0]
    yield first
    if rest := text[len(first) :].strip():
        yield from (" " * indent + line for line in wrap(rest, width - indent))
