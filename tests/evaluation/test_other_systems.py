"""What differs on Windows, macOS and clusters' file systems, by imitation."""

import ctypes
import errno
import os
import select
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

import bayescal as bc
from bayescal import disk
from bayescal.evaluation.store import database
from bayescal.files.folder import Folder
from bayescal.simulators import command, processes, r_install, windows_job
from tests.evaluation.support import (
    assert_same,
    echo,
    evaluate,
    is_gone,
    noisy,
    points,
    problem_of,
    require_posix,
    stored_runs,
    wait_until,
)


def pretend(monkeypatch, module, platform):
    """For one module only, since the standard library would believe it too."""
    monkeypatch.setattr(module, "sys", SimpleNamespace(platform=platform))


def python(code, **options):
    return bc.Command([sys.executable, "-S", "-c", code], **options)


@pytest.fixture
def no_poll_or_groups(monkeypatch):
    monkeypatch.delattr(select, "poll", raising=False)
    monkeypatch.delattr(os, "killpg", raising=False)


def test_a_leftover_process_is_ended_without_process_groups(no_poll_or_groups):
    start = "subprocess.Popen([sys.executable, '-S', '-c', 'import time; time.sleep(60)'])"
    pid = python(f"import subprocess, sys; print('x' * 2_000_000); print({start}.pid)")({"a": 1})
    wait_until(lambda: is_gone(int(pid)), seconds=10)


def test_workers_print_any_character_and_answer_through_pipes_that_cannot_be_polled(no_poll_or_groups, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    talkative = problem_of(lambda params: print("a ≥ 0") or echo(params))
    assert_same(evaluate(talkative, points(5), timeout=60), evaluate(problem_of(echo), points(5)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", ""])
def test_a_programs_json_may_be_in_the_ansi_code_page(encoding, ending):
    line = ('{"décès": 2}' + ending).encode(encoding)
    assert python(f"import sys; sys.stdout.buffer.write({line!r})")({"a": 1}) == {"décès": 2}


def test_the_code_page_is_the_systems_own(monkeypatch):
    monkeypatch.setattr(processes.locale, "getencoding", lambda: "cp1251")
    assert processes.decode("возраст".encode("cp1251")) == "возраст"


def test_a_request_reads_the_same_in_any_code_page():
    code = "import json, sys; print(json.dumps(json.loads(sys.stdin.buffer.read().decode('cp1252'))['params']))"
    assert python(code)({"β": 1.5}) == {"β": 1.5}


def test_a_batch_file_is_found_and_gets_no_argument_that_cmd_would_run(tmp_path, monkeypatch):
    pretend(monkeypatch, command, "win32")
    monkeypatch.setenv("PATHEXT", ".COM;.EXE;.BAT")
    (tmp_path / "model.bat").touch()
    assert bc.Command(["model", "a b"], cwd=tmp_path)._arguments() == [str(tmp_path / "model.bat"), "a b"]
    with pytest.raises(bc.SimulatorError, match="'R&D' of the batch file"):
        bc.Command(["model", "R&D"], cwd=tmp_path)({"a": 1})


def test_a_job_object_is_set_to_end_its_processes_and_is_closed_once(monkeypatch):
    kernel = Mock(**{"CreateJobObjectW.return_value": 2**40, "OpenProcess.return_value": 7})
    monkeypatch.setattr(windows_job, "_kernel32", lambda: kernel)
    job = windows_job.WindowsJob(123)
    _, kind, limits, size = kernel.SetInformationJobObject.call_args.args
    # In 64-bit Windows the structure has 144 bytes, and its flags are at 16.
    assert (kind, size) == (9, 144) and int.from_bytes(ctypes.string_at(limits, size)[16:20], "little") & 0x2000
    assert [handle.value for handle in kernel.AssignProcessToJobObject.call_args.args] == [2**40, 7]
    job.close()
    job.close()
    assert [call.args[0].value for call in kernel.CloseHandle.call_args_list] == [7, 2**40]


@pytest.fixture
def install_r(tmp_path, monkeypatch):
    """On a machine that has no other R."""
    for name in ("R_HOME", "PROGRAMW6432", "PROGRAMFILES", "LOCALAPPDATA", "USERPROFILE", "PATH"):
        monkeypatch.setenv(name, str(tmp_path / name))
    pretend(monkeypatch, r_install, "linux")

    def install(home):
        rscript = tmp_path / home / "bin" / ("Rscript.exe" if sys.platform == "win32" else "Rscript")
        rscript.parent.mkdir(parents=True)
        rscript.touch(0o755)
        return rscript

    return install


def test_the_newest_r_in_a_usual_folder_is_found_unless_r_home_names_one(install_r):
    with pytest.raises(bc.SimulatorError, match="set R_HOME"):
        r_install.find_rscript()
    for home in ("PROGRAMFILES/R/R-4.9.1", "LOCALAPPDATA/Programs/R/R-4.10.0", "R_HOME"):
        assert install_r(home) == Path(r_install.find_rscript())


def test_r_is_found_by_the_registry(install_r, monkeypatch):
    rscript = install_r("another drive")

    def open_key(root, name):
        if (root, name) != ("machine", r"Software\R-core\R"):
            raise FileNotFoundError
        return nullcontext({"InstallPath": (str(rscript.parents[1]), 1)})

    registry = Mock(HKEY_LOCAL_MACHINE="machine", OpenKey=open_key, QueryValueEx=dict.get)
    monkeypatch.setitem(sys.modules, "winreg", registry)
    pretend(monkeypatch, r_install, "win32")
    assert Path(r_install.find_rscript()) == rscript


def test_r_is_found_in_its_framework_on_macos(install_r, monkeypatch, tmp_path):
    rscript = install_r("Library/Frameworks/R.framework/Resources")
    monkeypatch.setattr(r_install, "_MACOS_HOMES", [f"{tmp_path}{home}" for home in r_install._MACOS_HOMES])
    pretend(monkeypatch, r_install, "darwin")
    assert Path(r_install.find_rscript()) == rscript


def test_a_csv_that_excel_holds_is_refused_early_and_loses_nothing_late(tmp_path, monkeypatch):
    folder, held = Folder(tmp_path), tmp_path / "draws.csv"
    with folder.writing("draws.csv") as file:
        # A file from a private temporary folder would keep that folder's permissions.
        assert file.parent == tmp_path
        file.write_text("old")
    real_open, real_replace = Path.open, Path.replace

    def refuse(*_):
        raise PermissionError(errno.EACCES, "in use")

    def guarded_open(path, mode="r", *rest, **named):
        return refuse() if path == held and "+" in mode else real_open(path, mode, *rest, **named)

    pretend(monkeypatch, disk, "win32")
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    monkeypatch.setattr(Path, "open", guarded_open)
    monkeypatch.setattr(Path, "replace", lambda path, to: (refuse if to == held else real_replace)(path, to))
    with pytest.raises(bc.InputError, match="such as Excel"):
        folder.require_free(["draws.csv"])
    with pytest.raises(bc.InputError, match=r"kept as 'draws \(2\).csv'"), folder.writing("draws.csv") as file:
        file.write_text("new")
    assert (held.read_text(), (tmp_path / "draws (2).csv").read_text()) == ("old", "new")


def test_macos_is_asked_to_flush_the_drive(tmp_path, monkeypatch):
    with database.Database(tmp_path / "runs.db") as store:
        assert store._connection.execute("PRAGMA fullfsync").fetchone() == (1,)
    fcntl = Mock(F_FULLFSYNC=51)
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    pretend(monkeypatch, disk, "darwin")
    (tmp_path / "partial").write_text("whole")
    disk.move_into_place(tmp_path / "partial", tmp_path / "final")
    assert fcntl.fcntl.call_args.args[1] == 51 and (tmp_path / "final").read_text() == "whole"


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_store_works_on_a_file_system_without_locks(tmp_path, monkeypatch, code):
    require_posix("fcntl")
    monkeypatch.setattr("fcntl.lockf", Mock(side_effect=OSError(code, "no locks")))
    monkeypatch.setattr(database, "_MAX_LOCK_SECONDS", 0.05)
    store = tmp_path / "50% of #1?.db"
    first = evaluate(problem_of(noisy), points(20), store=store)
    Path(f"{store}.lock").mkdir()
    with pytest.raises(bc.InputError, match="remove the empty folder"):
        evaluate(problem_of(noisy), points(20), store=store)
    Path(f"{store}.lock").rmdir()
    assert_same(evaluate(problem_of(noisy), points(20), store=store), first)
    assert stored_runs(store) == 20
