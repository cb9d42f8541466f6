"""Recognise a fixed-width file that was given with no layout."""

import re
from collections.abc import Iterable, Sequence

from sqlsurvey.errors import DataError


def require_not_fixed_width(head: Sequence[str], delimiters: Iterable[str], name: str) -> None:
    """Raise if the first line is a record like the others, and would be lost as the header."""
    lines = [line.rstrip("\r\n") for line in head if line.strip(" \t\r\n\x1a")]
    if len(lines) < 2 or '"' in lines[0]:
        return
    first, *rest = lines
    even = all(len(line) == len(first) for line in rest)
    marks = [mark for mark in delimiters if mark in first]
    # A record's text may hold a comma, but then the lines have them in differing numbers.
    if marks and (not even or any(len({one.count(mark) for one in lines}) == 1 for mark in marks)):
        return
    # Where every other line has a digit, a record has one too, or a gap. A name has letters.
    above = [
        character for character, *below in zip(*lines, strict=False) if "".join(below).isdigit()
    ]
    numbers = even and len(first) > 4 and re.fullmatch(r"[ .+-]*[0-9][0-9 .+-]*", first)
    if numbers or (sum(map(str.isdigit, above)) >= 3 and not any(map(str.isalpha, above))):
        raise DataError(
            f"{name} looks like a fixed-width file: it has no delimiter, and its first line, "
            f"{first[:40]!r}, is no header. Give each column's first and last position, as in "
            "Source(path, layout={'age': (5, 7)}), or an IPUMS codebook, as in layout='cps.xml'. "
            "If that line does name a single column, give delimiter=','."
        )
