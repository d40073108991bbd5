"""What the command line prints when it stops early, and the status that it ends with."""

import sys
from collections.abc import Callable
from enum import IntEnum

from rich.console import Console

from bayescal.errors import InputError, SimulatorError
from bayescal.results.wording import printable


class Status(IntEnum):
    DONE = 0
    SIMULATOR_FAILED = 1
    # The parser gives a wrong flag this status too.
    BAD_INPUT = 2
    NOT_TO_BE_TRUSTED = 3
    INTERRUPTED = 130


def console() -> Console:
    """Users' names are never read as markup."""
    return Console(markup=False, highlight=False, emoji=False)


def say(text: object, *, error: bool = False) -> None:
    """Unwrapped, so that a path can be copied, and without characters that would steer the terminal."""
    print("\n".join(map(printable, str(text).splitlines())), file=sys.stderr if error else sys.stdout, flush=True)


def exit_status(command: Callable[[], object]) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A Greek name must not end a run on a terminal that cannot show it.
            stream.reconfigure(errors="backslashreplace")
    try:
        command()
    except SystemExit as ending:
        return int(ending.code or Status.DONE)
    except (InputError, SimulatorError) as error:
        say(f"Error: {error}", error=True)
        return Status.BAD_INPUT if isinstance(error, InputError) else Status.SIMULATOR_FAILED
    return Status.DONE
