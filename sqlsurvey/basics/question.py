"""A question of a questionnaire, as `Survey.table` takes it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.basics.keywords import Names


@checks_arguments
@dataclass(frozen=True)
class Question:
    """A variable of a table that has several choices, a base of its own, or nets.

    Args:
        columns: One column or condition. Or for "choose all that apply", a list, a dict that names
            them or a pattern, with a column for each choice. There 1, true and a column's one text
            are ticks. Or a column of lists.
        where: The question's base. By default that is the rows that have any of the columns.
        nets: For each name, the levels or choices that it takes in, like `{"Top 2": [4, 5]}`.
        separator: For a column of text that lists the choices, the text between them.

    Example:
        nhanes.table({"Race": Question("race", where="RIAGENDR = 2", nets={"Other": [1, 3, 4]})})
    """

    columns: Names
    _: KW_ONLY
    where: Names | None = None
    nets: Mapping[str, Sequence[Any]] | None = None
    separator: str | None = None


Variables = (
    str
    | Question
    | Mapping[str, str | Question]
    | Sequence[str | Question | Mapping[str, str | Question]]
)
