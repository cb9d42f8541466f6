"""Parse the command line, run one command, and turn its outcome into an exit status."""

import argparse
import math
import re
import signal
import sys
import textwrap
import threading
import time
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from sqlsurvey.cli.commands import EXAMPLES_TITLE, Command, commands
from sqlsurvey.cli.examples import examples
from sqlsurvey.cli.opening import source_opened
from sqlsurvey.cli.streams import tell
from sqlsurvey.errors import SurveyError, SurveyWarning, message_of, suggestion

USER_ERROR = 2
INTERRUPTED = 130
PIPE_CLOSED = 141
TERMINATED = 143
_TIME_TO_STOP = 5.0
"""For this many seconds after a Ctrl-C or SIGTERM, further ones are ignored."""


class _Terminated(KeyboardInterrupt):
    """Raised on SIGTERM, so that the code that cleans up after Ctrl-C runs then too."""


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=26)

    def _split_lines(self, text: str, width: int) -> list[str]:
        """Start a line for each line of the help, and never break a flag at its hyphens."""
        wrapper = textwrap.TextWrapper(width, break_on_hyphens=False)
        return [line for paragraph in text.splitlines() for line in wrapper.wrap(paragraph)]

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        return text if "\n" in text else textwrap.fill(text, width)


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


def _parse(words: Sequence[str]) -> tuple[Command, argparse.Namespace]:
    known, shown = commands(), (examples(name)[0] for name in ("check", "mean", "query"))
    parser = _Parser(
        prog="sqlsurvey",
        description="Estimates with correct standard errors for complex survey samples.",
        epilog="\n".join([EXAMPLES_TITLE, *shown])
        + "\n\n'sqlsurvey COMMAND --help' lists a command's options.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", prog="sqlsurvey", required=True
    )
    for name, command in known.items():
        subparsers.add_parser(name, help=command.summary.replace("%", "%%"))
    name = words[0].replace("_", "-") if words else ""  # Python's spelling works too.
    if name not in known:
        if not words or words[0].startswith("-"):
            parser.parse_args(words[:1] or ["--help"])  # This exits, with help or with an error.
        parser.error(f"There is no command {words[0]!r}.{suggestion(name, known)}")

    command, chosen = known[name], subparsers.choices[name]
    command.add_to(chosen, name)
    arguments, unknown = parser.parse_known_args([name, *_negatives_attached(words[1:], command)])
    if unknown:
        if unknown[0].startswith("-"):
            hint = suggestion(unknown[0].partition("=")[0], map(str, command.flags))
            chosen.error(f"{name} has no option {unknown[0]}.{hint}")
        chosen.error(
            f"{unknown[0]!r} was not expected. Put variables straight after the source, repeat "
            "an option for each of its values, and quote anything with spaces."
        )
    return command, arguments


def _negatives_attached(words: Sequence[str], command: Command) -> list[str]:
    """Rewrite `--missing -1e9` as `--missing=-1e9`, or argparse would read `-1e9` as a flag."""
    takes_one = {
        str(flag)
        for flag in command.flags
        if not (flag.is_switch or flag.settings or flag.option.type.fields or flag.positional)
    }
    attached: list[str] = []
    for word in words:
        if attached and attached[-1] in takes_one and re.match(r"-[\d.]", word):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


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

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            tell(f"warning: {command.worded(message_of(message))}")

    try:
        if argv is None:  # Run as a program, so no caller's signal handling is disturbed.
            _handle_signals()
        command, arguments = _parse(sys.argv[1:] if argv is None else argv)
        command.read_values(arguments)
        with warnings.catch_warnings(), source_opened(arguments):
            warnings.simplefilter("always", SurveyWarning)
            warnings.showwarning = show_warning
            command.run(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    except SurveyError as error:
        tell(f"error: {command.worded(message_of(error))}")
        return USER_ERROR
    except _Terminated:
        return TERMINATED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        return PIPE_CLOSED
    return 0
