import io
import sys
from types import SimpleNamespace

import pytest

from bayescal.evaluation import progress
from bayescal.evaluation.progress import Progress
from tests.evaluation.support import wait_until


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


def calibrate_for_a_while(clock, show):
    """Four steps of 100 runs and 60 s each, out of an expected 1,000 runs."""
    with Progress("amis", show) as display:
        display.report("ESS [bold] 12", runs_left=1000)
        display.advise_if_slower_than(300, "Try the emulator.")
        for _ in range(4):
            clock.seconds += 60
            display.advance(100)


def test_a_log_gets_nothing_unless_it_asks(clock, capsys):
    calibrate_for_a_while(clock, None)
    assert capsys.readouterr() == ("", "")


def test_a_log_that_asks_gets_plain_lines_and_the_advice_once(clock, capsys):
    calibrate_for_a_while(clock, True)
    lines = capsys.readouterr().err.splitlines()
    assert lines[:2] == [
        "This will take about 9 minutes. Try the emulator.",
        "amis: 100 runs, ESS [bold] 12, 60 s, about 9 minutes left",
    ]
    assert lines[-1] == "amis: 400 runs, ESS [bold] 12, 4 minutes" and len(lines) == 6


@pytest.mark.parametrize("show", [None, False])
def test_a_terminal_redraws_one_line_and_gets_its_cursor_back(clock, monkeypatch, show):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setenv("TERM", "xterm")
    calibrate_for_a_while(clock, show)
    written = sys.stderr.getvalue()
    if show is False:
        assert not written
    else:
        assert "\x1b[2Kamis: 300 runs, ESS [bold] 12, 3 minutes, about 7 minutes left" in written
        assert written.count("\n") == 2 and written.rindex("\x1b[?25h") > written.rindex("\x1b[?25l")


def test_a_notebook_updates_one_output(clock, monkeypatch):
    shown = []

    def display(bundle, raw, display_id):
        shown.append(("new", bundle["text/plain"]))
        return SimpleNamespace(update=lambda bundle, raw: shown.append(("update", bundle["text/plain"])))

    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None)))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    calibrate_for_a_while(clock, None)
    assert [action for action, _ in shown] == ["new"] + 4 * ["update"]
    assert shown[-1][1] == "amis: 400 runs, ESS [bold] 12, 4 minutes"


def test_replayed_runs_are_shown_and_do_not_shorten_the_time_left(clock, capsys):
    with Progress("amis", True) as display:
        display.report("", runs_left=1000)
        display.note_replayed(800)
        display.advance(800)
        clock.seconds += 600
        display.advance(100)
    assert "amis: 900 runs (800 from the store), 10 minutes, about 10 minutes left" in capsys.readouterr().err


def test_a_log_gets_a_line_while_one_long_run_is_under_way(monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_LOG_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with Progress("amis", True):
        wait_until(lambda: "amis: 0 runs" in sys.stderr.getvalue(), seconds=10)
