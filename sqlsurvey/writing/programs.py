"""What the files of SPSS and Stata can hold."""

from dataclasses import dataclass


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
    """In bytes, like the other lengths."""
    longest_title: int
    longest_label: int
    longest_text: int


SPSS = Program(
    "SPSS",
    allowed_names=r"[^\W\d_][\w.$#@]*(?<!\.)",
    reserved_names="(?i:all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with)",
    rule_for_names="a letter and then letters, digits or _.$#@, in up to 64 bytes, with no period "
    "at the end, and is no keyword such as BY",
    longest_name=64,
    longest_title=256,
    longest_label=120,
    longest_text=32_767,
)
STATA = Program(
    "Stata",
    allowed_names=r"[^\W\d_]\w{0,31}",
    reserved_names=r"byte|double|float|if|in|int|long|str\d+|strL|using|with",
    rule_for_names="a letter and then up to 31 letters, digits or _, and is no keyword such as in",
    longest_name=128,
    longest_title=80,
    longest_label=32_000,
    longest_text=2_000_000_000,
)
PROGRAMS = {".sav": SPSS, ".dta": STATA}
