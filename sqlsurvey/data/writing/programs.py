"""The limits of SPSS and Stata files on names, labels, text and columns."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Program:
    name: str
    allowed_names: str
    """A regular expression for a valid variable name."""
    reserved_names: str
    """A regular expression for the keywords that can't be names."""
    rule_for_names: str
    """The rule for names in words, for error messages."""
    longest_name: int
    """In bytes, as are `longest_label` (a value label) and `longest_text`."""
    longest_title: int
    unit_of_titles: Literal["bytes", "characters"]
    longest_label: int
    longest_text: int
    most_columns: int
    time_formats: str
    """A regular expression for the display formats of periods and times of day."""


SPSS = Program(
    "SPSS",
    allowed_names=r"[^\W\d_][\w.$#@]*(?<!\.)",
    reserved_names="(?i:all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with)",
    rule_for_names="a letter and then letters, digits or _.$#@, in up to 64 bytes, with no period "
    "at the end, and is no keyword such as BY",
    longest_name=64,
    longest_title=256,
    unit_of_titles="bytes",
    longest_label=120,
    longest_text=32_767,
    most_columns=2**31 - 1,
    time_formats=r"([DM]?TIME|WKDAY|MONTH)\d+(\.\d+)?",
)
STATA = Program(
    "Stata",
    allowed_names=r"[^\W\d_]\w{0,31}",
    reserved_names=r"byte|double|float|if|in|int|long|str\d+|strL|using|with",
    rule_for_names="a letter and then up to 31 letters, digits or _, and is no keyword such as in",
    longest_name=128,
    longest_title=80,
    unit_of_titles="characters",
    longest_label=32_000,
    longest_text=2_000_000_000,
    most_columns=32_767,
    time_formats=r"%-?t[Cwmqhybg].*",
)
PROGRAMS = {".sav": SPSS, ".dta": STATA}
