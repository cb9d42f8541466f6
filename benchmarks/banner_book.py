"""Time a banner book against the separate calls that give its cells. See README.md."""

import argparse
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pages
from agreement import agrees, differences
from samples import clustered, draw, saved

from sqlsurvey import Design, Survey

BREAKDOWNS = {"sex": 2, "age_group": 5, "region": 4, "education": 4, "party": 3, "earnings": 5}
DESIGNS = {
    "Clustered": Design(weight="w", strata="stratum", cluster="psu"),
    "A poll, with rows as units": Design(weight="w"),
}


def sample(rows: int, questions: list[str]) -> str:
    """Each question has five answers, as text, and is skipped by 5% of people."""
    answers = [
        f"CASE WHEN {draw(f'{name} asked', 20)} > 0 THEN 'answer ' || {draw(name, 5)} END AS {name}"
        for name in questions
    ]
    groups = [f"{draw(name, count)} AS {name}" for name, count in BREAKDOWNS.items()]
    return f"""SELECT stratum, psu, w, {", ".join([*groups, *answers])}
        FROM (SELECT row_number() OVER () AS i, stratum, psu, w FROM ({clustered(rows)}))"""


def book(survey: Survey, questions: list[str]) -> Any:
    return survey.table(questions, groups=list(BREAKDOWNS), total=False).to_arrow()


def separate_calls(survey: Survey, questions: list[str]) -> list[tuple[str, Any]]:
    return [(by, survey.proportion(q, by=by).to_arrow()) for q in questions for by in BREAKDOWNS]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def check(whole: Any, parts: list[tuple[str, Any]]) -> None:
    """Stop unless both ways give the same cells."""

    def cell(by: str, group: Any, row: dict[str, Any]) -> list[Any]:
        return [f"{by} {group}", row["variable"], row["level"], row["estimate"], row["se"]]

    found = differences(
        [cell(row["breakdown"], row["group"], row) for row in whole.to_pylist()],
        [cell(by, row[by], row) for by, part in parts for row in part.to_pylist()],
    )
    if not agrees(found):
        raise SystemExit(f"The book and the separate calls disagree: {found}")


def measure(survey: Survey, questions: list[str], turns: int) -> tuple[float, float]:
    """The median seconds of the book, and of all the separate calls."""
    for way in (book, separate_calls):
        way(survey, questions[:1])  # The first calls import, and check the design.
    times = []
    for _ in range(turns):
        together, whole = timed(partial(book, survey, questions))
        apart, parts = timed(partial(separate_calls, survey, questions))
        check(whole, parts)
        times.append((together, apart))
    print(times, file=sys.stderr)
    together, apart = map(statistics.median, zip(*times, strict=True))
    return together, apart


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--rows", type=int, default=100_000, help="the size of the sample")
    add("--questions", type=int, default=50, help="how many questions the book has")
    add("--turns", type=int, default=3, help="how often to time each way")
    add("--publish", nargs="?", type=Path, const=pages.PAGE, help="write into the docs' page")
    options = parser.parse_args()

    questions, rows = [f"q{number + 1}" for number in range(options.questions)], []
    with tempfile.TemporaryDirectory() as folder:
        path = saved(sample(options.rows, questions), Path(folder) / "answers.parquet")
        for title, design in DESIGNS.items():
            with Survey(path, design, progress=False) as survey:
                together, apart = measure(survey, questions, options.turns)
            times = [f"{pages.figure(seconds)} s" for seconds in (together, apart)]
            rows.append([title, *times, pages.figure(apart / together)])
    calls = f"{len(questions) * len(BREAKDOWNS)} calls of `proportion`"
    text = (
        f"A banner book of {len(questions)} questions by {len(BREAKDOWNS)} breakdowns, on "
        f"{options.rows:,} rows. Both ways give the same cells.\n\n"
    ) + pages.table(["Design", "One `table`", calls, "Times as fast"], rows)
    print(text)
    if options.publish:
        pages.publish(options.publish, "banner_book", text)


if __name__ == "__main__":
    main()
