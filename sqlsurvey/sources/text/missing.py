"""Match the user's missing-value codes against the cells of a text file or a sheet."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

from sqlsurvey.sources.missing import codes_in
from sqlsurvey.sources.options import Codes, Source
from sqlsurvey.sources.text.spelling import EITHER, SPACES, Traits, form_of

_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?")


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

    @classmethod
    def of(cls, codes: Codes) -> "Missing":
        texts = [code.strip(SPACES) for code in codes if isinstance(code, str)]
        numbers = [code for code in codes if not isinstance(code, str)]
        numbers += [float(t) if "." in t else int(t) for t in texts if _NUMBER.fullmatch(t)]
        spelled = "|".join([*map(re.escape, texts), *map(_spellings, numbers)])
        return cls(f"[{SPACES}]*({spelled})[{SPACES}]*" if codes else "", tuple(numbers))

    def traits(self, cells: Iterable[str]) -> Traits:
        """The forms of some trimmed cells, where a code has the form "missing"."""
        forms = {cell: form_of(cell) for cell in set(cells)}
        if not self.pattern:
            return frozenset(forms.values())
        is_code = re.compile(self.pattern).fullmatch
        return frozenset(
            "missing" if form not in EITHER and is_code(cell) else form
            for cell, form in forms.items()
        )


def missing_in(options: Source, name: str, names: Sequence[str]) -> Missing:
    """The missing-value codes for the column `name`. `names` are all the source's columns."""
    return Missing.of(codes_in(options, name, names))


def _spellings(number: float) -> str:
    """A regular expression for the ways to write a number, such as `-9`, `-09` and `-9.0`."""
    sign = "-" if number < 0 else "[+]?"
    if math.isinf(number):
        return f"{sign}(?i:inf|infinity)"
    whole, _, fraction = f"{Decimal(str(abs(number))):f}".partition(".")
    if fraction := fraction.rstrip("0"):
        return f"{sign}0*{whole.lstrip('0')}[.,]{fraction}0*"
    return f"{sign}0*{whole}([.,]0*)?"
