"""Parse the command line, run one command, and turn its outcome into an exit status."""

import argparse
import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from sqlsurvey.cli.command import example_lines
from sqlsurvey.cli.commands import COMMANDS
from sqlsurvey.cli.flags import with_negatives_attached
from sqlsurvey.cli.scripts import source_opened
from sqlsurvey.cli.streams import tell
from sqlsurvey.errors import SurveyError, SurveyWarning, suggestion

USER_ERROR = 2
INTERRUPTED = 130
PIPE_CLOSED = 141
TERMINATED = 143
_TIME_TO_STOP = 5.0
"""For this many seconds after a Ctrl-C or SIGTERM, further ones are ignored."""


class _Terminated(KeyboardInterrupt):
    """SIGTERM came. Whatever cleans up after Ctrl-C does so after this too."""


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=26)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # Options can't be abbreviated: a new option could make a script's abbreviation ambiguous.
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **settings)

    def error(self, message: str) -> NoReturn:
        tell(f"error: {message}\nSee '{self.prog} --help'.")
        self.exit(USER_ERROR)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(f"sqlsurvey {version('sqlsurvey')}")
        parser.exit()


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="sqlsurvey",
        description="Estimates with correct standard errors for complex survey samples.",
        epilog=example_lines([COMMANDS[name].examples[0] for name in ("check", "mean", "query")])
        + "\n\n'sqlsurvey COMMAND --help' lists a command's options.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", prog="sqlsurvey", required=True
    )
    for name, command in COMMANDS.items():
        command.add_to(subparsers.add_parser(name, help=command.summary))

    if words and words[0].replace("_", "-") in COMMANDS:  # Python's spelling works too.
        words = [words[0].replace("_", "-"), *words[1:]]
    arguments, unknown = parser.parse_known_args(with_negatives_attached(words) or ["--help"])
    if unknown:
        chosen = subparsers.choices[arguments.command]
        if unknown[0].startswith("-"):
            hint = suggestion(unknown[0].partition("=")[0], COMMANDS[arguments.command].flags())
            chosen.error(f"{arguments.command} has no option {unknown[0]}.{hint}")
        chosen.error(
            f"{unknown[0]!r} was not expected. Put variables straight after the source, repeat "
            "an option for each of its values, and quote anything with spaces."
        )
    return arguments


def _handle_signals() -> None:
    """Stop on Ctrl-C or SIGTERM, and then ignore both for a while, to remove scratch files."""
    last = -math.inf

    def interrupt(number: int, _: object) -> None:
        nonlocal last
        if time.monotonic() - last > _TIME_TO_STOP:
            last = time.monotonic()
            raise _Terminated if number == signal.SIGTERM else KeyboardInterrupt

    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    if threading.current_thread() is threading.main_thread():
        for number, handler in usual.items():
            if signal.getsignal(number) is handler:
                signal.signal(number, interrupt)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or the process's arguments, and give its exit status."""
    said: set[str] = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            tell(f"warning: {command.worded(str(message))}")

    try:
        if argv is None:  # Run as a program, so no caller's signal handling is disturbed.
            _handle_signals()
        arguments = _parse(sys.argv[1:] if argv is None else argv)
        command = COMMANDS[arguments.command]
        with warnings.catch_warnings(), source_opened(arguments):
            warnings.simplefilter("always", SurveyWarning)
            warnings.showwarning = show_warning
            command.run(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    except SurveyError as error:
        tell(f"error: {command.worded(str(error))}")
        return USER_ERROR
    except _Terminated:
        return TERMINATED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        return PIPE_CLOSED
    return 0
