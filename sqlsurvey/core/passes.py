"""Let several statistics share their passes over the rows.

A statistic is written as if it were alone, with `await` wherever it needs an answer from the
engine. `run_together` takes every statistic to its next `await`, has all their questions answered
at once, and lets them go on. No thread or event loop is involved.
"""

from collections.abc import Callable, Coroutine, Generator, Iterable, Sequence
from types import coroutine
from typing import Any, TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")
Result = TypeVar("Result")

Work = Coroutine[Any, Any, Result]
_Asked = tuple[Callable[[Sequence[Any]], Sequence[Any]], Any]


@coroutine
def ask(
    answer_all: Callable[[Sequence[Question]], Sequence[Answer]], question: Question
) -> Generator[list[_Asked], list[Answer], Answer]:
    """Wait for an answer. `answer_all` is called once, with every waiting statistic's question."""
    [answer] = yield [(answer_all, question)]
    return answer


@coroutine
def together(works: Iterable[Work[Result]]) -> Generator[list[_Asked], list[Any], list[Result]]:
    """Wait for the results of several pieces of work, which share their passes."""
    waiting = dict(enumerate(works))
    results: dict[int, Result] = {}
    answers: dict[int, list[Any] | None] = dict.fromkeys(waiting)
    try:
        while True:
            questions = {}
            for number, work in list(waiting.items()):
                try:
                    questions[number] = work.send(answers[number])
                except StopIteration as finished:
                    results[number] = finished.value
                    del waiting[number]
            if not waiting:
                return [results[number] for number in sorted(results)]
            replies = iter((yield [one for asked in questions.values() for one in asked]))
            answers = {n: [next(replies) for _ in asked] for n, asked in questions.items()}
    finally:
        for work in waiting.values():
            work.close()


def run_together(works: Iterable[Work[Result]]) -> list[Result]:
    """Do several pieces of work to their end, and give their results."""
    steps: Any = together(works)
    answers = None
    try:
        while True:
            asked: list[_Asked] = steps.send(answers)
            replies = {
                answer_all: iter(
                    answer_all([question for to, question in asked if to == answer_all])
                )
                for answer_all in dict.fromkeys(to for to, _ in asked)
            }
            answers = [next(replies[answer_all]) for answer_all, _ in asked]
    except StopIteration as finished:
        return list(finished.value)
    finally:
        steps.close()
