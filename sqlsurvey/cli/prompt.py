"""The prompt that `sqlsurvey run` opens at a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sqlsurvey.cli.streams import tell
from sqlsurvey.errors import SurveyError, in_sql, message_of, spelled

_HISTORY_LINES = 1000


def prompt(run: Callable[[str], None]) -> None:
    """Run each statement when its semicolon is typed, until the input ends."""
    from sqlsurvey.engines.duckdb_parser import parser

    tell("End a statement with a semicolon, and leave with Ctrl-D.")
    text = ""
    with _history():
        while True:
            try:
                text += input("      ...> " if text.strip() else "sqlsurvey> ") + "\n"
                if text.strip().rstrip(";").lower() in ("quit", "exit", ".quit", ".exit"):
                    return
                if [token for _, token in parser().tokens(text)][-1:] == [";"]:
                    statements, text = text, ""
                    run(statements)
            except EOFError:
                tell("")
                return
            except KeyboardInterrupt as interruption:
                if type(interruption) is not KeyboardInterrupt:  # The process was told to end.
                    raise
                text = ""
                tell("")
            except SurveyError as error:
                tell(f"error: {spelled(message_of(error), in_sql)}")


@contextmanager
def _history() -> Iterator[None]:
    try:
        import readline
    except ImportError:  # Windows's console has a history of its own.
        yield
        return
    path = Path.home() / ".sqlsurvey_history"
    readline.set_history_length(_HISTORY_LINES)
    with suppress(OSError):
        readline.read_history_file(path)
    try:
        yield
    finally:
        with suppress(OSError):
            readline.write_history_file(path)
