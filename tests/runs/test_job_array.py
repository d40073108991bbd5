"""Batches in a study: the command line, the example for SLURM, and kills."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayescal as bc
from bayescal.cli.app import main
from bayescal.fit import Fit
from bayescal.methods.base import Method
from tests.runs.support import answers_to, problem, table_of

EXAMPLE = Path(__file__).parents[2] / "examples" / "job_array"
# A plain loop in the cluster's place, which loses one task of its first array.
SBATCH = """#!/bin/sh
export SLURM_ARRAY_TASK_COUNT=${2#--array=1-}
for task in $(seq "$SLURM_ARRAY_TASK_COUNT"); do
    if [ -e lost ]; then SLURM_ARRAY_TASK_ID=$task sh "$3" "$4"; else touch lost; fi
done
"""
# Hands the command to the test's own process, where the imports are already paid for.
RELAY = "#!/bin/sh\necho >&2\nread status\ncat message\nexit $status\n"


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "my study", ignore=shutil.ignore_patterns("work", "results")))
    return Path("study.toml")


def cure_model(table):
    years = {f"survival[{year}]": table.cured + (1 - table.cured) * np.exp(-table.rate * year) for year in (1, 5, 10)}
    return table.assign(**years)


def test_the_job_array_gives_the_posterior(example, tmp_path, program, capsys):
    shell, _ = program("sh"), program("Rscript")
    for name, text in (("sbatch", SBATCH), ("bayescal", RELAY)):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "TASKS": "2"}
    statuses, pipe = [], subprocess.PIPE
    with subprocess.Popen([shell, "calibrate.sh"], env=environment, stdin=pipe, stderr=pipe, bufsize=0) as script:
        while line := script.stderr.readline():
            assert line == b"\n"
            statuses.append(main(["run", "study.toml"]))
            Path("message").write_text(capsys.readouterr().out, "utf-8")
            script.stdin.write(b"%d\n" % statuses[-1])
    assert (script.returncode, set(statuses[:-1])) == (0, {4})
    assert len(pd.read_csv("work/round-01-rest.csv")) == len(pd.read_csv("work/round-01.csv")) // 2
    axes = np.meshgrid(np.linspace(0.01, 0.5, 300), np.linspace(0, 0.6, 300))
    grid = cure_model(pd.DataFrame({"rate": axes[0].ravel(), "cured": axes[1].ravel()}))
    weights = np.exp(-(((grid.iloc[:, 2:] - [0.87, 0.55, 0.38]) / 0.02) ** 2).sum(axis=1) / 2)
    draws = pd.read_csv("results/draws.csv").drop(columns="log_posterior")
    # Four standard errors of a mean of 400 effective draws.
    assert (np.abs(draws.mean() - np.average(grid.iloc[:, :2], 0, weights)) < 0.2 * draws.std()).all()


def test_the_commands_of_a_study_with_batches(example, capsys):
    assert main(["check"]) == 0
    assert "need the columns 'run', 'survival[1]', 'survival[5]', 'survival[10]'" in capsys.readouterr().out
    assert main(["run", "--method", "amis", "--method", "mh"]) == main(["run", "--restart"]) == 2
    assert not Path("work").exists()


def test_a_study_with_a_table_and_no_model(example, capsys):
    cure_model(pd.DataFrame({"rate": [0.1, 0.2, 0.9], "cured": 0.3})).to_csv("runs.csv")
    example.write_text('runs = "runs.csv"\n' + example.read_text().replace('[simulator]\nbatches = "work"', ""))
    assert main(["check"]) == 2
    assert "serves only the method 'emulator'" in capsys.readouterr().err
    example.write_text('method = "emulator"\n' + example.read_text())
    assert main(["check"]) == 0
    assert "Earlier runs: 2 can be used" in capsys.readouterr().out


@dataclass(frozen=True, kw_only=True)
class AsksForMore(Method):
    name, kind, _takes_earlier_runs, _needs_simulator = "asks", "point", True, False

    def _fit(self, task):
        x = task.earlier.x
        return Fit(draws=x[None], draws_are="point", point=x[0], converged=False, ess=1, next_runs=(x[1:4] + x[0]) / 2)


def test_the_next_runs_are_written_beside_the_table_and_can_be_added(tmp_path):
    table_of().to_csv(first := tmp_path / "runs.csv")
    (tmp_path / "next-runs.csv").write_text("mine")
    with pytest.warns(bc.CalibrationWarning, match="runs-needed: The next 3 runs"):
        path = bc.calibrate(problem(None), AsksForMore(), runs=first)["posterior"].attrs["next_runs"]
        result = bc.calibrate(problem(None), AsksForMore(), runs=[first, answers_to(path)])
    assert (Path(path).name, (tmp_path / "next-runs.csv").read_text()) == ("next-runs-2.csv", "mine")
    assert result["posterior"].attrs["earlier_runs"] == 43


def call(folder):
    """The result, or the request. The seed is the folder's own."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return bc.calibrate(problem(bc.Batches(folder)), "lhs", max_runs=20, common_random_numbers=False)
        except bc.RunsNeeded as needed:
            return needed.path


def is_killed(folder, step):
    """Call in a child process, which is killed in its `step`th write or move of a file, if it gets that far."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if child:
        return os.waitpid(child, 0)[1] == signal.SIGKILL
    steps = itertools.count()

    def kill(event, arguments):
        if event in ("open", "os.rename", "os.mkdir") and str(folder) in str(arguments[0]):
            writes = event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR)
            if writes and next(steps) == step:
                if event == "os.rename":
                    os.truncate(arguments[0], Path(arguments[0]).stat().st_size // 2)
                os.kill(os.getpid(), signal.SIGKILL)

    try:
        sys.addaudithook(kill)
        call(folder)
    finally:
        os._exit(0)


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
def test_a_kill_at_any_write_loses_nothing(tmp_path):
    call(tmp_path / "imports")
    for step in itertools.count():
        folder = tmp_path / f"{step}-work"
        killed = is_killed(folder, step)
        answers = answers_to(call(folder))
        answers[:12].to_csv(folder / "done/a.csv")
        killed |= is_killed(folder, step)
        assert pd.read_csv(call(folder)).run.tolist() == answers.run[12:].tolist()
        answers[12:].to_csv(folder / "done/a.csv")
        assert np.allclose(call(folder)["evaluations"]["hr"], answers.hr, rtol=1e-14)
        if not killed:
            break
    assert step > 10
