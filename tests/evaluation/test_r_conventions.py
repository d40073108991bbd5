"""The forms in which R models are written, and the sending of their runs in batches."""

import numpy as np
import pytest

import bayescal as bc
from bayescal.files.study.reader import open_study
from bayescal.simulators.r_function import RSession
from tests.evaluation.support import assert_same, echo, evaluate, evaluator_for, points, problem_of


@pytest.fixture
def r_model(program, tmp_path):
    program("Rscript")

    def make(code, name="run", **options):
        (tmp_path / "model.R").write_text(code, encoding="utf-8")
        return bc.RFunction(tmp_path / "model.R", name, **options)

    return make


def log_likelihoods(problem, count=20):
    return evaluate(problem, points(count)).log_likelihood


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("run <- function(b, a, cycles = 3) list(y = c(a, b))", "run"),
        ("run <- function(p) list(y = c(p$a, p$b))", "run"),
        ("inner <- function(q) c(q$a, q$b); run <- function(p) list(y = inner(p))", "run"),
        ('run <- function(a) list(y = c(a[["a"]], a[["b"]]))', "run"),
        ("models <- list(run = function(p) data.frame(y = unname(p)))", "models$run"),
    ],
)
def test_each_form_of_function_gives_what_python_does(r_model, code, name):
    assert np.array_equal(log_likelihoods(problem_of(r_model(code, name))), log_likelihoods(problem_of(echo)))


def test_a_solvers_matrix_is_read_at_the_targets_times(r_model):
    simulator = r_model("run <- function(a, b) cbind(time = 0:30, y = a + b * 0:30, other = 0)")
    targets = {"y": bc.targets.Normal([2, 5], sd=1, index=[3, 10])}
    expected = problem_of(lambda p: {"y": p["a"] + p["b"] * np.array([3, 10])}, targets=targets)
    assert np.allclose(log_likelihoods(problem_of(simulator, targets=targets)), log_likelihoods(expected))


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("run <- function(p) unname(p)", r"wrapped <- function\(params\) list\(y = run\(params\)\)"),
        ("run <- function(p, inputs) list(y = p * inputs)", r"function\(params\) run\(params, inputs = \.\.\.\)"),
        ("run <- function(a, bb, b2 = 1, c = 1) list(y = c(a, bb))", "'bb'"),
    ],
)
def test_a_form_that_cannot_be_known_gets_a_remedy_in_r(r_model, code, words):
    with pytest.raises(bc.SimulatorError, match=words):
        log_likelihoods(problem_of(r_model(code)), 70)


def test_runs_and_constraints_go_in_batches_and_a_failure_stays_with_its_run(r_model, monkeypatch):
    code = "run <- function(a, b) if (a > 0.9) stop('too large') else list(y = c(a, b))\nok <- function(a, b) b < 0.8"
    problem, requests, ask = problem_of(r_model(code), constraint=r_model(code, "ok")), [], RSession.ask
    monkeypatch.setattr(RSession, "ask", lambda self, request: requests.append(1) or ask(self, request))
    x = points(1000)
    expected = np.where((x[:, 0] > 0.9) | (x[:, 1] >= 0.8), -np.inf, log_likelihoods(problem_of(echo), 1000))
    assert np.array_equal(log_likelihoods(problem, 1000), expected) and len(requests) < 100
    problem.constraint._stop()


def test_a_run_gets_its_seed_in_a_batch_as_it_does_alone(r_model):
    problem = problem_of(r_model("run <- function(p, seed = 1) { set.seed(seed); list(y = runif(2)) }"))
    together = evaluate(problem, points(12))
    assert len(np.unique(together.log_likelihood)) == 12
    assert_same(together, evaluate(problem, points(12), timeout=60))


def test_a_seed_that_is_a_share_or_is_bound_is_left_alone(r_model):
    assert r_model("run <- function(p, seed = 0.001) list(y = seed)")({"a": 1}) == {"y": 0.001}
    assert r_model("run <- function(p, seed) list(y = seed)", args={"seed": 7})({"a": 1}) == {"y": 7}


@pytest.mark.parametrize(
    ("start", "resets"), [("set.seed(1); runif(1)", True), ("runif(1)", False), ("set.seed(1)", False)]
)
def test_a_model_that_resets_the_generator_and_draws_on_it_is_found(r_model, start, resets):
    with evaluator_for(problem_of(r_model(f"run <- function(p) {{ {start}; list(y = unname(p)) }}"))) as evaluator:
        evaluator.run(points(5))
        assert evaluator.resets_generator(points(1)[0]) is resets


def test_a_study_takes_a_log_likelihood_from_a_package(program, tmp_path):
    program("Rscript")
    study = tmp_path / "study.toml"
    text = '[priors]\nx = [0, 2]\n[simulator]\nr = "stats::dnorm"\nargs = { mean = 1, log = true }\n'
    study.write_text(text, encoding="utf-8")
    with pytest.raises(bc.InputError, match="log_likelihood = true"), open_study(study):
        pass
    study.write_text(text + "log_likelihood = true\n", encoding="utf-8")
    with open_study(study) as opened:
        assert opened.problem.log_likelihood({"x": 0.5}) == pytest.approx(-0.125 - np.log(2 * np.pi) / 2)


def test_a_data_frame_as_long_as_its_target_is_matched_by_time_unless_it_has_none_of_the_labels(r_model):
    simulator = r_model("run <- function(a, b) data.frame(time = c(10, 3), y = c(10, 3))")

    def misfit(observed, index):
        target = bc.targets.Normal(observed, sd=1, index=index)
        return problem_of(simulator, targets={"y": target}).log_likelihood({"a": 0.5, "b": 0.5}) + np.log(2 * np.pi)

    assert misfit([3, 10], [3, 10]) == pytest.approx(0)
    assert misfit([10, 3], [55, 60]) == pytest.approx(0)
    with pytest.raises(bc.SimulatorError, match="lacks"):
        misfit([10, 3], [3, 4])


@pytest.mark.parametrize(
    ("frame", "index"),
    [
        ("y = c(2, 1), row.names = c('Male', 'Female')", ["Female", "Male"]),
        ("y = c(2, 1), sex = factor(c('Male', 'Female'))", ["Female", "Male"]),
        ("y = 0:3, year = 1999:2002", [2000, 2001]),
        ("y = 1:2, year = 2:3, age = 1:2", [1, 2]),
        ("y = 1:2, time = c(1, 1)", [1, 2]),
    ],
)
def test_a_data_frames_rows_keep_their_labels(r_model, frame, index):
    targets = {"y": bc.targets.Normal([1, 2], sd=1, index=index)}
    problem = problem_of(r_model(f"run <- function(a, b) data.frame({frame})"), targets=targets)
    assert problem.log_likelihood({"a": 0.5, "b": 0.5}) == pytest.approx(-np.log(2 * np.pi))
