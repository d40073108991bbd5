import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayescal as bc
from bayescal.files.study.reader import open_study
from tests.files.support import STUDY, write_study

PYTHON, PRIOR, TARGET = 'python = "model.py:simulate"', '{ family = "normal", mean = 0, sd = 1 }', '"level.csv"'
AT_HALF = stats.norm.logpdf([0.4, 0.6], 0.5, 0.5).sum()


def log_likelihood_at_half(path):
    with open_study(path) as study:
        return study.problem.log_likelihood({"a": 0.5})


def test_format_1_is_read_in_full():
    with open_study(Path(__file__).with_name("study_format_1") / "study.toml") as study:
        problem, plan = study.problem, study.plan
        params = {"slope": 1, "p.start": 1, "ratio": 2, "rate": 2, "share": 0.2}
        known = stats.norm.logpdf([3.1, 4.9], [3, 5], 0.2).sum() + stats.poisson.logpmf(40, 40)
        assert problem.log_likelihood(params) == pytest.approx(known)
        assert problem.log_likelihood(params | {"ratio": 0.5}) == -np.inf
    assert (study.title, plan.seed, plan.workers, plan.timeout) == ("A straight line", 7, 2, 30)
    assert [(each.method, each.limits) for each in plan.calibrations] == [
        (bc.methods.AMIS(batch=32), {"ess": 200, "draws": 400, "max_runs": 5000}),
        (bc.methods.SIR(), {"ess": 200, "draws": 400, "max_runs": 300}),
    ]
    assert (problem.n, problem.outputs, problem.priors["slope"], problem.priors["fixed"]) == (
        1000,
        ("total",),
        (0, 2),
        3,
    )
    assert problem.priors["p.start"].stats() == pytest.approx((1, 0.25))
    assert problem.priors["rate"].stats() == pytest.approx((2, 1))
    assert problem.priors["ratio"].interval(0.95) == pytest.approx((1, 4))
    assert problem.priors["share"].interval(0.95) == pytest.approx((0.1, 0.3))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows(tmp_path, encoding):
    path = write_study(tmp_path)
    text = "# Modèle\n" + STUDY.replace(TARGET, r"'.\level.csv'")
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert log_likelihood_at_half(path) == pytest.approx(AT_HALF)


def test_a_python_model_finds_its_neighbours_and_leaves_no_trace(tmp_path):
    model = "import study_helper\nTIMES = int(open('times.txt').read())\nsimulate = study_helper.make(TIMES)"
    (tmp_path / "study_helper.py").write_text("make = lambda times: lambda params: {'level': [params['a']] * times}")
    (tmp_path / "times.txt").write_text("2")
    before = Path.cwd(), list(sys.path)
    assert log_likelihood_at_half(write_study(tmp_path, model=model)) == pytest.approx(AT_HALF)
    assert (Path.cwd(), sys.path) == before
    assert "model" not in sys.modules


def test_a_model_may_share_its_name_with_a_library(tmp_path):
    path = write_study(tmp_path, "model.py", "random.py")
    (tmp_path / "model.py").rename(tmp_path / "random.py")
    assert log_likelihood_at_half(path) == pytest.approx(AT_HALF)
    assert hasattr(sys.modules["random"], "shuffle")


def test_a_command_runs_in_the_studys_folder(tmp_path):
    model = "import json, sys\nprint(json.dumps({'level': [json.load(sys.stdin)['params']['a']] * 2}))"
    path = write_study(tmp_path, PYTHON, f"command = ['{sys.executable}', 'model.py']", model=model)
    assert log_likelihood_at_half(path) == pytest.approx(AT_HALF)


def test_an_r_model_with_arguments_and_a_constraint(tmp_path, program):
    program("Rscript")
    (tmp_path / "m.R").write_text("f <- function(p, k) list(level = rep(p[['a']], k))\nok <- function(p) p['a'] > 0")
    path = write_study(tmp_path, PYTHON, 'r = "m.R:f"\nargs = { k = 2 }\nconstraint = "m.R:ok"')
    with open_study(path) as study:
        assert [study.problem.log_likelihood([a]) for a in (0.5, -0.5)] == pytest.approx([AT_HALF, -np.inf])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("seed", "sede", "unknown key 'sede'. Did you mean 'seed'"),
        ("[priors]", "[prior]", "unknown key 'prior'. Did you mean 'priors'"),
        ("python", "pyhton", r"\[simulator\]: unknown key 'pyhton'. Did you mean 'python'"),
        ("family", "famly", r"\[priors\] a: unknown key 'famly'. Did you mean 'family'"),
        ('"normal"', '"normol"', "Did you mean 'normal'"),
        (TARGET, '{ file = "level.csv", tabel = "x" }', "unknown key 'tabel'. Did you mean 'table'"),
        (TARGET, '{ flie = "level.csv" }', "Did you mean 'file'"),
        (TARGET, '{ file = "level.csv", table = "x" }', "has no target or table 'x'"),
        (TARGET, '{ file = "level.csv", family = "binomial" }', r"(?s)columns=.*In a study file"),
        (TARGET, '"levle.csv"', "does not exist. Did you mean 'level.csv'"),
        (TARGET, r'"data\targets.csv"', "Write paths with /"),
        (TARGET, f"{TARGET}\nworkers = 2", "go at the top"),
        ("level =", "level.5y =", "put quotes around"),
        ("seed = 1", 'method = "amiss"', "Did you mean 'amis'"),
        ("seed = 1", 'method = ["sir", "sir"]', "Name each method once"),
        ("seed = 1", "options.amis.bacth = 8", r"\[options.amis\]: .* Did you mean 'batch'"),
        ("seed = 1", "options.sirr.ess = 8", "Did you mean 'sir'"),
        ("seed = 1", 'method = ["amis", "reweighting"]', "needs a bc.Microsimulation"),
        ("seed = 1", 'method = "bfgs"\noptions.bfgs.start = { a.b = 1 }', "start: 'a.b'. Did you mean 'a'"),
        ("seed = 1", "batch = 8", r"as in \[options.amis\]"),
        ("seed = 1", "n = 8", r"goes under \[simulator\]"),
        ("seed = 1", "workers = 0", "workers is 0"),
        ("seed = 1", "format = 2\nnovelty = 1", "format is 2, and this bayescal reads format 1"),
        ("seed = 1", "seed = 1\nseed = 2", "(?s)line 3.*Give each key"),
        ("seed = 1", "method = amis", "(?s)line 2.*Put text in quotes"),
        ("seed = 1", "method = “amis”", "straight quotes"),
        (PRIOR, "c(0, 1)", r"not R's <- or c\(\)"),
        (PRIOR, "[0, .5]", "Write a 0 before"),
        (PRIOR, "[1, 0]", r"\[priors\] a: the range \[1, 0\] is reversed"),
        (PRIOR, "[0,5, 1,5]", "Give a range"),
        (PRIOR, "{ mean = 0, sd = 1 }", "family is missing"),
        (PRIOR, '{ family = "beta", mean = 2, sd = 1 }', "strictly between 0 and 1"),
        (PYTHON, "", "it has no model"),
        (PYTHON, f'{PYTHON}\nr = "m.R:f"', "exactly one"),
        (PYTHON, 'command = "./model --fast"', "in a list"),
        (PYTHON, f"{PYTHON}\nargs = {{ size = 1 }}", "'size'"),
        ("model.py:simulate", "model.py", "with a colon between"),
        ("model.py:simulate", "model.R:simulate", "r for an .R file"),
        ("model.py:simulate", "modle.py:simulate", "Did you mean 'model.py'"),
        ("model.py:simulate", "model.py:simulat", "Did you mean 'simulate'"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_remedy(tmp_path, old, new, cause):
    with pytest.raises(bc.InputError, match=cause) as refusal:
        log_likelihood_at_half(write_study(tmp_path, old, new))
    assert "study.toml" in str(refusal.value)


def test_a_setting_among_the_priors_is_questioned(tmp_path):
    with pytest.warns(bc.CalibrationWarning, match="study-file: workers stands under"):
        log_likelihood_at_half(write_study(tmp_path, PRIOR, f"{PRIOR}\nworkers = 4"))


KEYS = ["format", "method", "seed", "ess", "timeout", "options", "options.amis", "options.amis.batch", "title"]
PLACES = [*(("\n", f"\n{key} = @\n") for key in KEYS), (PRIOR, "@"), (TARGET, "@"), ("mean = 0", "interval = @")]
PLACES += [(PYTHON, f"{PYTHON}\n{key} = @") for key in ("n", "vectorized", "outputs", "args", "cwd", "constraint")]
PLACES += [(TARGET, f"{{ file = {TARGET}, {key} = @ }}") for key in ("table", "family", "columns")]
PLACES += [(PYTHON, f"{key} = @") for key in ("python", "r", "command")] + [("mean = 0", "mean = @")]
VALUES = [
    "0",
    "-1",
    "nan",
    "inf",
    "1e300",
    "9" * 400,
    "true",
    '""',
    '"x"',
    '"~x:y"',
    '":"',
    "2024-01-01",
    "[]",
    "[[1]]",
]
VALUES += [
    '["x", 1]',
    "[nan, 1]",
    "[-1e308, 1e308]",
    "{}",
    "{ a = 1 }",
    "{ a = { b = [] } }",
    r'"\u0000"',
    f'"{"x" * 300}:y"',
]


@given(st.sampled_from(PLACES), st.sampled_from(VALUES))
def test_any_value_anywhere_gives_a_study_or_an_input_error(tmp_path_factory, place, value):
    path = write_study(
        tmp_path_factory.mktemp("study"), "seed = 1\ness = 100", "", place[0], place[1].replace("@", value)
    )
    with suppress(bc.InputError), open_study(path) as study:
        assert list(study.problem.targets) == ["level"]


def test_a_prior_without_its_family_does_not_silently_become_fixed_parameters(tmp_path):
    path = write_study(tmp_path, "[targets]", "p = { lower = 0, upper = 1 }\n[targets]")
    with pytest.warns(bc.CalibrationWarning, match="'p.lower', 'p.upper' were read as fixed"), open_study(path):
        pass
