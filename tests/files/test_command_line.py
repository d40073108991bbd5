import csv
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescal as bc
from bayescal.cli import main
from bayescal.methods.registry import METHODS
from tests.files.support import MODEL, write_study

OUTPUTS = ("[priors]", 'outputs = ["cost", "by_arm"]\n[priors]')
LOGGED = MODEL.replace("    return", "    with open('runs.log', 'a') as log: log.write('.')\n    return")


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run in a folder of its own, and return the exit status with all that was printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(each) for each in arguments])
        printed = "".join(capsys.readouterr())
        assert "Traceback" not in printed
        return status, printed

    return run


@pytest.fixture
def quickly(command, monkeypatch):
    """Without drawing the report, which takes most of a small study's time."""
    monkeypatch.setattr("bayescal.cli.running.report", lambda results, file, title: file.write_text(title))
    return command


def test_sick_sicker_in_r_matches_quadrature(quickly, program):
    program("Rscript")
    assert quickly("init", "study", "--language", "R")[0] == 0
    status, printed = quickly("run", "study/study.toml", "--out", "out")
    assert (status, "no check found a problem" in printed) == (0, True)
    assert "Sick-Sicker model" in Path("out/report.html").read_text("utf-8")
    # Its output is piped here, and a log must show progress too.
    assert re.search(r"^amis: [\d,]+ runs", printed, re.MULTILINE)

    axes = np.linspace(0.085, 0.135, 24), np.linspace(0.5, 6, 24), np.linspace(6, 14, 24)
    grid = dict(zip(["p_s1s2", "hr_s1", "hr_s2"], (each.ravel() for each in np.meshgrid(*axes)), strict=True))
    ready = bc.models.sick_sicker()
    log_density = stats.lognorm.logpdf(grid["hr_s1"], np.log(3) / 3.92, scale=np.sqrt(1.5 * 4.5))
    log_density += stats.gamma.logpdf(grid["hr_s2"], 16, scale=0.625)
    for name, predicted in ready.simulator(grid).items():
        log_density += stats.norm.logpdf(ready.targets[name].observed, predicted, ready.targets[name].sd).sum(axis=1)
    weights, draws = np.exp(log_density - log_density.max()), pd.read_csv("out/draws.csv")
    for name, values in grid.items():
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        # Four Monte Carlo errors, at 1,000 effective draws.
        assert draws[name].mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(1000))
        assert draws[name].std() == pytest.approx(sd, rel=4 / np.sqrt(2000))


def test_init_writes_a_study_that_passes_its_check_and_spares_other_files(command):
    assert command("init")[0] == 0
    status, printed = command("check")
    assert (status, "prevalence: normal, 30 observations" in printed, "No check found" in printed) == (0, True, True)
    Path("study.toml").unlink()
    Path("model.py").write_text("mine")
    assert command("init")[0] == 2
    assert (Path("model.py").read_text(), Path("study.toml").exists()) == ("mine", False)


def test_draws_are_shuffled_and_stand_beside_their_outputs(quickly, tmp_path):
    assert quickly("run", write_study(tmp_path, *OUTPUTS, "[targets]", "b = 2\n[targets]"))[0] == 0
    draws, result = pd.read_csv("results/draws.csv"), bc.load("results/result.nc")
    kept = result["posterior"]["a"].values.ravel()
    assert list(draws) == ["a", "b", "cost", "by_arm[old]", "by_arm[new]", "log_posterior"]
    by_value = dict(zip(kept.round(12), result["sample_stats"]["lp"].values.ravel(), strict=True))
    assert np.allclose(draws["log_posterior"], draws["a"].round(12).map(by_value))
    assert sorted(draws["a"]) == pytest.approx(sorted(kept))
    assert np.allclose(draws["cost"], 10 * draws["a"]) and (draws["b"] == 2).all()
    assert (np.diff(draws["a"]) == 0).mean() < 0.05 < (np.diff(kept) == 0).mean()
    assert pd.read_csv("results/summary.csv")["estimate"].item() == pytest.approx(np.median(kept))


def test_several_methods_share_a_summary_and_an_optimisers_draws_get_outputs(quickly, tmp_path):
    write_study(tmp_path, *OUTPUTS, "seed", 'method = ["amis", "nelder-mead"]\nseed')
    assert quickly("run")[0] == 0
    assert pd.read_csv("results/summary.csv")["method"].tolist() == ["amis", "nelder-mead"]
    for method in ("amis", "nelder-mead"):
        draws = pd.read_csv(f"results/{method}/draws.csv")
        assert len(draws) == 400 and np.allclose(draws["cost"], 10 * draws["a"])
        assert bc.load(f"results/{method}/result.nc")["posterior"].attrs["method"] == method
    assert "draws.csv is left from an earlier run" in quickly("run", "--method", "amis")[1]


def test_max_runs_covers_the_runs_for_outputs(quickly, tmp_path):
    write_study(tmp_path, *OUTPUTS, "[targets]", "[options.nelder-mead]\nstarts = 1\n[targets]", model=LOGGED)
    assert quickly("run", "--method", "nelder-mead", "--max-runs", 300)[0] == 0
    assert len(Path("runs.log").read_text()) <= 300
    assert pd.read_csv("results/draws.csv")["cost"].notna().all()


def test_an_interrupted_run_resumes_to_the_same_draws(quickly, tmp_path):
    stop = "    if os.path.exists('stop') and os.path.getsize('runs.log') == 150: raise KeyboardInterrupt\n    return"
    write_study(tmp_path, model="import os\n" + LOGGED.replace("    return", stop))
    assert quickly("run", "--out", "unbroken")[0] == 0
    needed = len(Path("runs.log").read_text())
    Path("runs.log").unlink()
    Path("stop").touch()
    status, printed = quickly("run")
    assert (status, "the same command resumes" in printed) == (130, True)
    assert quickly("run")[0] == 0
    # The run that was cut off is made again, and one more shows that the model is the same.
    assert len(Path("runs.log").read_text()) <= needed + 2
    assert Path("results/draws.csv").read_bytes() == Path("unbroken/draws.csv").read_bytes()


def test_workers_give_the_same_draws(quickly, tmp_path):
    write_study(tmp_path, model=LOGGED)
    assert quickly("run", "--out", "one")[0] == quickly("run", "--out", "two", "--workers", 2, "--timeout", 60)[0] == 0
    assert Path("one/draws.csv").read_bytes() == Path("two/draws.csv").read_bytes()


def test_a_changed_model_needs_a_restart(quickly, tmp_path):
    write_study(tmp_path)
    quickly("run")
    before = Path("results/draws.csv").read_bytes()
    write_study(tmp_path, model=MODEL.replace('[params["a"]]', '[-params["a"]]'))
    status, printed = quickly("run")
    assert (status, "--restart" in printed, Path("results/draws.csv").read_bytes()) == (2, True, before)
    assert quickly("run", "--restart")[0] == 0
    assert pd.read_csv("results/draws.csv")["a"].mean() < 0


@pytest.mark.parametrize("name", ["result.nc", "draws.csv", "summary.csv", "report.html", "store.db", ".bayescal.json"])
def test_another_file_stops_the_run_before_it_starts(quickly, tmp_path, name):
    write_study(tmp_path, model=LOGGED)
    Path(name).write_text("mine")
    status, printed = quickly("run", "--out", ".", "--restart")
    assert (status, name in printed, Path(name).read_text(), Path("runs.log").exists()) == (2, True, "mine", False)


def test_the_folders_format_1_tells_our_files_from_edited_ones(quickly, tmp_path):
    write_study(tmp_path)
    shutil.copytree(Path(__file__).with_name("folder_format_1"), "results")
    assert quickly("run")[0] == 0
    with Path("results/summary.csv").open("a") as file:
        file.write("my note")
    status, printed = quickly("run")
    assert (status, "summary.csv has changed since" in printed) == (2, True)


def test_without_convergence_the_status_is_3_and_the_result_still_makes_a_report(quickly, tmp_path):
    status, printed = quickly("run", write_study(tmp_path), "--max-runs", 30)
    assert (status, "did not converge" in printed) == (3, True)
    assert quickly("report", "results/result.nc")[0] == 0
    assert "did not converge" in Path("results/report.html").read_text("utf-8")
    Path("mine.html").write_text("mine")
    assert quickly("report", "results/result.nc", "--out", "mine.html")[0] == 2
    assert Path("mine.html").read_text() == "mine"


def test_names_stay_text_in_a_spreadsheet(quickly, tmp_path):
    name = '=HYPERLINK("x","α")'
    write_study(tmp_path, "a = ", f"'{name}' = ", model=MODEL.replace('"a"', repr(name)))
    assert quickly("run")[0] == 0
    draws, summary = (
        list(csv.reader(Path(f"results/{file}.csv").read_text("utf-8").splitlines())) for file in ("draws", "summary")
    )
    assert draws[0][0] == summary[1][0] == f"'{name}"


@pytest.mark.parametrize(
    ("model", "status", "told"),
    [
        ("def simulate(params):\n    return params['b']", 1, 'model.py", line 2, in simulate'),
        ("import no_such_library", 2, 'model.py", line 1'),
        ("def simulate(params:", 2, "SyntaxError"),
        (MODEL.replace("* 2", "* 3"), 2, "'level' has shape (3,), but its target needs (2,)"),
        (MODEL.replace('[params["a"]]', "[9]"), 3, "The priors do not reach level"),
    ],
)
def test_a_faulty_model_is_explained(command, tmp_path, model, status, told):
    found, printed = command("check", write_study(tmp_path, model=model))
    assert (found, told in printed) == (status, True)


@pytest.mark.parametrize(
    "arguments",
    [["run"], ["run", "--wrokers", "2"], ["report", "none.nc"], ["methods", "amiss"], ["init", "--language", "c"]],
    ids=" ".join,
)
def test_a_mistaken_command_has_status_2_and_writes_nothing(command, arguments):
    assert command(*arguments)[0] == 2
    assert not list(Path().iterdir())


def test_the_demo_spares_other_files(command):
    Path("report.html").write_text("mine")
    assert command("demo", "--out", ".")[0] == 2
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("report.html", "mine")]


def test_every_method_is_listed_and_explained(command):
    listing = command("methods")[1]
    for name in METHODS:
        assert f" {name} " in listing
        assert command("methods", name)[1].startswith(f"{name}: ")


def test_it_runs_as_a_program():
    root = Path(bc.__file__).parents[1]
    done = subprocess.run([sys.executable, "-m", "bayescal", "--version"], capture_output=True, text=True, cwd=root)
    assert (done.returncode, done.stdout) == (0, f"bayescal {bc.__version__}\n")
