"""What the files of SPSS and Stata can hold."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Program:
    name: str
    allowed_names: str
    """A regular expression."""
    reserved_names: str
    """A regular expression."""
    rule_for_names: str
    """Both of those, in words."""
    longest_name: int
    """In bytes, like a value's label and a text."""
    longest_title: int
    unit_of_titles: Literal["bytes", "characters"]
    longest_label: int
    longest_text: int
    most_columns: int
    time_formats: str
    """A regular expression for its formats that show a number as a period or a time of day."""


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
