"""What to show for the codes of a column that has value labels."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from sqlsurvey.basics.matching import spelling
from sqlsurvey.errors import listing, warn

Code = float | str


def shown_codes(
    name: str, present: Collection[Code], by_file: Sequence[Mapping[Code, str]]
) -> dict[Code, str]:
    """A distinct display text for each code in `present`, or an empty dict if none has a label.

    Codes that share a label get the code appended, as in `Other (7)`.
    """
    labels = {
        code: list(dict.fromkeys(filter(None, (file.get(code, "").strip() for file in by_file))))
        for code in sorted(present)
    }
    if not any(labels.values()):
        return {}
    if disputed := [f"{spelling(c)} ({' / '.join(ls)})" for c, ls in labels.items() if len(ls) > 1]:
        warn(
            f"The files give different labels to the same codes of {name}: {listing(disputed)}. "
            "Rows are grouped by code, so check that each code means the same in every file."
        )
    texts = {code: " / ".join(found) or spelling(code) for code, found in labels.items()}
    # This repeats only if appending a code collides with a label that is already like `Other (7)`.
    while len(uses := Counter(texts.values())) < len(texts):
        texts = {
            code: f"{text} ({spelling(code)})" if uses[text] > 1 and labels[code] else text
            for code, text in texts.items()
        }
    return texts
