"""Classify cells by their spelling, to infer a column's type and a file's decimal mark.

The patterns here run in Python on a file's first rows, and in DuckDB on all of them.
"""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from sqlsurvey.data.missing import codes_in
from sqlsurvey.data.options import Source

Traits = frozenset[str]
"""The names of the `FORMS` and `SIGNS` that at least one cell of a column has."""

SPACES = " \t\r\n\u00a0"
"""The characters that are trimmed from names and cells."""

SPACES_SQL = "concat(' ', chr(9), chr(10), chr(13), chr(160))"
"""The same characters, as an SQL expression."""

GAPS = " \u00a0\u2009\u202f\u2019\x27"
"""Spaces and apostrophes, which can group thousands beside either decimal mark."""

_EXPONENT = "([eE][+-]?[0-9]+)"


def _grouped(mark: str) -> str:
    """A pattern for digits in groups of three, separated by any of the characters in `mark`."""
    return f"[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}}){{1,5}}"


def _fraction(decimal: str, thousands: str) -> str:
    """A pattern for a number with a decimal mark, and optional thousands marks and exponent."""
    digits = f"([0-9]+|{_grouped(thousands + GAPS)})[{decimal}][0-9]*|[{decimal}][0-9]+"
    return f"[+-]?({digits}){_EXPONENT}?"


FORMS = {
    "integer": "[+-]?[0-9]{1,18}",
    "long_integer": "[+-]?[0-9]{19,38}",
    "point_either": "[+-]?[1-9][0-9]{0,2}[.][0-9]{3}",
    "comma_either": "[+-]?[1-9][0-9]{0,2}[,][0-9]{3}",
    "point_fraction": _fraction(".", ","),
    "comma_fraction": _fraction(",", "."),
    "comma_grouped": f"[+-]?{_grouped(',')}",
    "point_grouped": f"[+-]?{_grouped('.')}",
    "gap_grouped": f"[+-]?{_grouped(GAPS)}",
    "large": f"[+-]?([0-9]+{_EXPONENT}?|(?i:inf|infinity))",
    "missing": "(?i:|NA|N/A|#N/A|NULL|NaN|[.])",
    "boolean": "(?i:true|false)",
}
"""Patterns that classify a trimmed cell. The first full match wins, and the default is `word`.

The `…_either` forms, such as `1.234`, could hold either a decimal or a thousands mark.
"""

SIGNS = {
    # Digits with spaces between them may be a list of codes.
    "padded": "^[+-]?0[0-9]|[0-9] [0-9]",
    "gap": f"[{GAPS}]",
    "zero_ended": "[.,][0-9]*0$",
    "broken": "[.,][0-9]*[1-9]",
    # A double holds 15 digits for certain, and makes one number of the codes 10E1 and 1E2.
    "code": "^[+-]?[0-9]{16}|^[0-9]+[eE][0-9]",
}
"""Patterns for features of a spelling that can distinguish ids which are equal as numbers."""

_FORM = re.compile("|".join(f"(?P<{name}>{form})" for name, form in FORMS.items()), re.ASCII)
EITHER = ("point_either", "comma_either")
EITHER_PATTERN = "|".join(FORMS[name] for name in EITHER)
_NUMERAL = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?")
_PLAIN = frozenset({"integer", "long_integer", "gap_grouped", "large", *EITHER})
_ONLY = {
    ".": frozenset({"point_fraction", "comma_grouped"}),
    ",": frozenset({"comma_fraction", "point_grouped"}),
}
NUMBERS = _PLAIN | _ONLY["."] | _ONLY[","]


@dataclass(frozen=True)
class Marks:
    """A file's number format. Whichever of point and comma is not `decimal` groups thousands."""

    decimal: Literal[".", ","]
    certain: bool
    """True if the user gave the decimal mark, or the data leaves no doubt of it."""
    grouping: bool = True
    """False if the user's `thousands` is a space or an apostrophe, so neither mark groups."""
    among_commas: bool = False
    """True if a decimal comma was inferred in a file that is separated by commas too."""

    @property
    def _grouped(self) -> set[str]:
        thousands = "comma" if self.decimal == "." else "point"
        return {f"{thousands}_either", f"{thousands}_grouped"}

    def fits(self, traits: Traits) -> bool:
        """True if every cell with these traits is missing or a valid number in this format."""
        foreign = {"word", "boolean"} | _ONLY["," if self.decimal == "." else "."]
        return not traits & (foreign if self.grouping else foreign | self._grouped)

    def whole(self, traits: Traits) -> bool:
        """True if every number is written as an integer that fits in 128 bits."""
        return traits & NUMBERS <= {"integer", "long_integer", "gap_grouped", *self._grouped}

    def is_ambiguous(self, traits: Traits) -> bool:
        """True if the other decimal mark fits the cells too, and would give different values."""
        either = not traits.isdisjoint(EITHER)
        return either and not self.certain and POINT.fits(traits) and COMMA.fits(traits)


POINT = Marks(".", certain=True)
COMMA = Marks(",", certain=True)


def form_of(cell: str) -> str:
    """The form of one trimmed cell."""
    match = _FORM.fullmatch(cell)
    return match.lastgroup or "word" if match else "word"


def is_word(cell: str) -> bool:
    """True if a trimmed cell has letters, and is not a number, a boolean or a word for missing."""
    return form_of(cell) == "word" and any(map(str.isalpha, cell))


def infer_marks(columns: Iterable[Traits], delimiter: str, options: Source) -> Marks:
    """A file's number format: the user's choice, or else the one that more columns require."""
    grouping = options.thousands in (None, ".", ",")
    point, comma = Marks(".", True, grouping), Marks(",", True, grouping)
    if options.decimal or (options.thousands and grouping):
        return comma if options.decimal == "," or options.thousands == "." else point
    fits = [(point.fits(traits), comma.fits(traits)) for traits in columns]
    points, commas = fits.count((True, False)), fits.count((False, True))
    if not grouping:
        return comma if commas > points else point
    if delimiter == ",":
        # Beside decimal points, a quoted "1,2" is more likely a list of answers than a number.
        return POINT if points or not commas else Marks(",", certain=False, among_commas=True)
    by_comma = commas > points or (commas == points > 0 and delimiter == ";")
    return Marks("," if by_comma else ".", certain=bool(points) != bool(commas))


@dataclass(frozen=True)
class Missing:
    """The missing-value codes of one column.

    A cell that certainly spells a code is emptied before the column's type is inferred. The value
    of a cell like `9.999` depends on the file's decimal mark, so numeric codes are also compared by
    value after conversion.
    """

    pattern: str = ""
    """Matches a whole cell, in Python and in DuckDB. Empty if there are no codes."""
    numbers: tuple[float, ...] = ()

    def matches(self, cell: str) -> bool:
        """True if the cell certainly spells a code."""
        return (
            bool(self.pattern and re.fullmatch(self.pattern, cell)) and form_of(cell) not in EITHER
        )


def missing_in(options: Source, name: str, names: Collection[str]) -> Missing:
    """The missing-value codes for the column `name`. `names` are all the source's columns."""
    codes = codes_in(options, name, names)
    texts = [code.strip(SPACES) for code in codes if isinstance(code, str)]
    numbers = [code for code in codes if not isinstance(code, str)]
    numbers += [float(t) if "." in t else int(t) for t in texts if _NUMERAL.fullmatch(t)]
    spelled = "|".join([*map(re.escape, texts), *map(_spellings, numbers)])
    return Missing(f"[{SPACES}]*({spelled})[{SPACES}]*" if codes else "", tuple(numbers))


def traits_of(
    columns: Iterable[Iterable[str]], names: Sequence[str], options: Source
) -> dict[str, Traits]:
    """The forms of each column's trimmed cells, with the user's codes counted as missing."""
    traits = {}
    for name, cells in zip(names, columns, strict=True):
        is_code = missing_in(options, name, names).matches
        traits[name] = frozenset("missing" if is_code(c) else form_of(c) for c in set(cells))
    return traits


def _spellings(number: float) -> str:
    """A regular expression for the ways to write a number, such as `-9`, `-09` and `-9.0`."""
    sign = "-" if number < 0 else "[+]?"
    if math.isinf(number):
        return f"{sign}(?i:inf|infinity)"
    whole, _, fraction = f"{Decimal(str(abs(number))):f}".partition(".")
    if fraction := fraction.rstrip("0"):
        return f"{sign}0*{whole.lstrip('0')}[.,]{fraction}0*"
    return f"{sign}0*{whole}([.,]0*)?"
