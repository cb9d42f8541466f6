"""Recognise the further header rows that Qualtrics and SurveyMonkey write under the names.

Only wording that those programs write counts as a sign, since a mistake would lose a respondent.
"""

import re
from collections.abc import Sequence

Row = Sequence[str]

_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']\s*:""")
_QUALTRICS_LABELS = {
    ("startdate", "Start Date"),
    ("enddate", "End Date"),
    ("recordeddate", "Recorded Date"),
    ("responseid", "Response ID"),
    ("ipaddress", "IP Address"),
    ("status", "Response Type"),
    ("duration (in seconds)", "Duration (in seconds)"),
    ("v1", "ResponseID"),
    ("responseid", "ResponseID"),
}
"""Columns that Qualtrics adds to every survey: the name in lower case, and the text under it."""


def further_headers(names: Row, rows: Sequence[Row]) -> tuple[int, str]:
    """How many of the `rows` under `names` belong to the header, and which program wrote them."""
    for count, row in enumerate(rows[:2], 1):
        if 2 * sum(bool(_IMPORT_ID.match(cell)) for cell in row) > len(row) - row.count(""):
            return count, "Qualtrics"
    # Its workbooks and older files have the questions' text, but no row of import ids.
    if rows and not _QUALTRICS_LABELS.isdisjoint(zip(map(str.lower, names), rows[0], strict=False)):
        return 1, "Qualtrics"
    return (1, "SurveyMonkey") if rows and _lists_answers(names, rows) else (0, "")


def _lists_answers(names: Row, rows: Sequence[Row]) -> bool:
    """True if the first row is SurveyMonkey's, with no ids, and each question's kind or choices."""
    first, *others = rows
    under = {
        re.sub("[ _]", "", name.lower()): cell for name, cell in zip(names, first, strict=False)
    }
    if under.get("respondentid") == under.get("collectorid") == "":
        return True
    signs = {"Open-Ended Response"}
    if under.get("respondentid") == "":
        signs |= {"Response", "Other (please specify)"}
    return not under.get("respondentid") and any(
        cell in signs and all(cell not in row[at : at + 1] for row in others)
        for at, cell in enumerate(first)
    )
