"""How the command line prints notes and errors, and the status that it ends with."""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any

from rich.console import Console

from bayescal.errors import CalibrationWarning, InputError, RunsNeeded, SimulatorError
from bayescal.results.wording import printable

_PACKAGE = Path(__file__).parents[1]
_CALLS = "The model's calls, the innermost last:"


class Status(IntEnum):
    DONE = 0
    SIMULATOR_FAILED = 1
    # The parser gives a wrong flag this status too.
    BAD_INPUT = 2
    NOT_TO_BE_TRUSTED = 3
    RUNS_NEEDED = 4


def console() -> Console:
    """A console that never reads users' names as markup."""
    return Console(markup=False, highlight=False, emoji=False)


def say(text: object, *, error: bool = False) -> None:
    """Print without control characters, and without wrapping, so that a path can be copied."""
    print("\n".join(map(printable, str(text).split("\n"))), file=sys.stderr if error else sys.stdout, flush=True)


@contextmanager
def notes_shown() -> Iterator[None]:
    """Print our own warnings as sentences, without the line of code that raised them."""
    show_other = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if category is CalibrationWarning:
            say(f"Warning: {message}", error=True)
        else:
            show_other(message, category, *rest, **named)

    with warnings.catch_warnings(action="always", category=CalibrationWarning):
        warnings.showwarning = show
        yield


def warnings_kept_for_later() -> warnings.catch_warnings:
    """Silence our warnings during a job whose result keeps them and prints them afterwards."""
    return warnings.catch_warnings(action="ignore", category=CalibrationWarning)


def exit_status(command: Callable[[], object]) -> int:
    """Run a command, print any error as a message with no traceback of ours, and return the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A Greek name must not end a run on a terminal that cannot show it.
            stream.reconfigure(errors="backslashreplace")
    try:
        command()
    except SystemExit as ending:
        return int(ending.code or Status.DONE)
    except RunsNeeded as needed:
        say(needed)
        return Status.RUNS_NEEDED
    except (InputError, SimulatorError) as error:
        say(f"Error: {_error_text(error)}", error=True)
        return Status.BAD_INPUT if isinstance(error, InputError) else Status.SIMULATOR_FAILED
    except OSError as error:
        say(f"Error: {error}. Check the path, its permissions, and the room on its disk.", error=True)
        return Status.BAD_INPUT
    return Status.DONE


def _error_text(error: Exception) -> str:
    """The message, with where the user's own code failed, and none of our calls."""
    frames = traceback.extract_tb(error.__cause__.__traceback__) if error.__cause__ else []
    own = traceback.format_list([frame for frame in frames if _PACKAGE not in Path(frame.filename).parents])
    # From a worker, the calls arrive within the message.
    text = str(error).replace("Traceback (most recent call last):", _CALLS)
    return f"{text}\n\n{_CALLS}\n{''.join(own[-20:])}".rstrip() if own else text
