"""The progress display: live in terminals and notebooks, and a line now and then in a log that asks for it."""

import sys
import threading
import time
from contextlib import suppress
from typing import Any, Self

# Often enough to look live, and seldom enough to cost nothing.
_REFRESH_SECONDS = 0.2
# When progress is asked for where lines cannot be redrawn, each update is a new line.
_LOG_SECONDS = 30.0
# The first comes sooner, to show that the work has begun.
_FIRST_LOG_SECONDS = 5.0
# The first run or two include start-up, so they overstate the time left.
_RUNS_BEFORE_ADVICE = 3


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"


class Progress:
    """Shows runs, effective draws and the time left. It depends on the clock, so no method may decide by it."""

    def __init__(self, title: str, show: bool | None) -> None:
        self._title, self._display = title, _choose_display(show)
        self._started = self._shown_at = time.monotonic()
        self._runs, self._replayed, self._expected_runs = 0, 0, 0.0
        self._status = ""
        self._advice: tuple[float, str] | None = None
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        if type(self._display) is _Log:
            threading.Thread(target=self._log_during_slow_runs, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._display and self._runs:
            self._display.close(self._line(finished=True))

    def advance(self, runs: int) -> None:
        self._runs += runs
        if self._display and time.monotonic() - self._shown_at >= self._display.interval:
            self._shown_at = time.monotonic()
            made = self._runs - self._replayed
            if self._advice and made >= _RUNS_BEFORE_ADVICE and self._seconds_left() > self._advice[0]:
                self._display.say(f"This will take about {_duration(self._seconds_left())}. {self._advice[1]}")
                self._advice = None
            self._display.show(self._line(finished=False))

    def say(self, text: str) -> None:
        """Show what cannot wait for the end, even where progress is not shown."""
        (self._display or _Log()).say(text)

    def note_replayed(self, runs: int) -> None:
        """Count runs that came from the store, which are left out of the estimate of the time left."""
        self._replayed += runs

    def report(self, status: str, runs_left: float | None = None) -> None:
        """What the method has so far, such as its effective draws, and how many more runs it expects."""
        self._status = status
        if runs_left is not None:
            self._expected_runs = self._runs + runs_left

    @property
    def runs_left(self) -> float | None:
        """As the method last reported it, less the runs since. None if it has not said, or they have been made."""
        return self._expected_runs - self._runs if self._expected_runs > self._runs else None

    def advise_if_slower_than(self, seconds: float, advice: str) -> None:
        self._advice = seconds, advice

    def _log_during_slow_runs(self) -> None:
        """A run may take hours, and a log that stays silent so long looks like a hang."""
        quiet = _FIRST_LOG_SECONDS
        while not self._ended.wait(_FIRST_LOG_SECONDS):
            if time.monotonic() - self._shown_at >= quiet:
                # Later than `advance` would, so that it keeps the lines while runs are ending.
                self._shown_at, quiet = time.monotonic(), _LOG_SECONDS + _FIRST_LOG_SECONDS
                self.say(self._line(finished=False))

    def _seconds_left(self) -> float:
        made = self._runs - self._replayed
        return (time.monotonic() - self._started) * (self._expected_runs - self._runs) / made if made > 0 else 0.0

    def _line(self, finished: bool) -> str:
        parts = [
            f"{self._title}: {self._runs:,} runs" + (f" ({self._replayed:,} from the store)" if self._replayed else ""),
            self._status,
            _duration(time.monotonic() - self._started),
        ]
        if not finished and self._seconds_left() > 0:
            parts.append(f"about {_duration(self._seconds_left())} left")
        return ", ".join(part for part in parts if part)


class _Log:
    interval = _LOG_SECONDS

    def show(self, line: str) -> None:
        self.say(line)

    def say(self, line: str) -> None:
        # A log that has closed, as under `| head`, must not end the calibration.
        with suppress(OSError, ValueError):
            print(line, file=sys.stderr, flush=True)

    def close(self, line: str) -> None:
        self.show(line)


class _Terminal(_Log):
    interval = _REFRESH_SECONDS

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        # No refresh thread and no captured streams, so that a debugger in the simulator still works.
        self._live = Live(
            console=Console(stderr=True), auto_refresh=False, redirect_stdout=False, redirect_stderr=False
        )

    def show(self, line: str) -> None:
        from rich.text import Text

        self._live.start()
        self._live.update(Text(line), refresh=True)

    def say(self, line: str) -> None:
        self._live.console.print(line, markup=False, highlight=False)

    def close(self, line: str) -> None:
        self.show(line)
        self._live.stop()


class _Redrawn(_Log):
    """For a console that knows a carriage return and nothing more, as R's do."""

    interval = _REFRESH_SECONDS
    _width = 0

    def show(self, line: str, end: str = "") -> None:
        print(f"\r{line:<{self._width}}", end=end, file=sys.stderr, flush=True)
        self._width = 0 if end else len(line)

    def say(self, line: str) -> None:
        self.show(line, "\n")

    def close(self, line: str) -> None:
        self.say(line)


class _Notebook(_Log):
    interval = _REFRESH_SECONDS

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, line: str) -> None:
        from IPython.display import display

        if self._handle is None:
            self._handle = display({"text/plain": line}, raw=True, display_id=True)
        else:
            self._handle.update({"text/plain": line}, raw=True)


def _choose_display(show: bool | None) -> _Log | None:
    if show is False:
        return None
    if getattr(sys.stderr, "redraws", False):
        return _Redrawn()
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _Notebook()
    if sys.stderr is not None and sys.stderr.isatty():
        return _Terminal()
    return _Log() if show else None
