import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import bayescal as bc
from bayescal.simulators.r_function import RFunction
from bayescal.targets.binned import Binned
from tests.evaluation.support import assert_same, echo, evaluate, is_gone, points, problem_of, wait_until


@pytest.fixture(scope="module")
def r_model(program, tmp_path_factory):
    program("Rscript")

    def make(code, **options):
        path = tmp_path_factory.mktemp("a folder é") / "my model.R"
        path.write_text(code, encoding="utf-8")
        return RFunction(path, "run", **options)

    return make


@pytest.fixture(scope="module")
def mirror(r_model):
    return r_model('run <- function(p) list(values = c(p, 0), named = identical(names(p), c("β 1", "x.y")))')


@given(st.floats(allow_nan=False), st.floats(allow_nan=False))
def test_numbers_cross_bit_for_bit(mirror, one, other):
    returned = mirror({"β 1": one, "x.y": other})
    assert returned["values"].tobytes() == np.array([one, other, 0]).tobytes() and returned["named"] == 1


UNTIDY = """
rm(list = ls())
cat("loaded\\n", file = "loads.txt", append = TRUE)
offset <- scan("offset.txt", quiet = TRUE)
population <- runif(1)
writeBin <- function(...) stop("masked")
run <- function(v_params) {
  print(v_params); message("half way"); warning("careful"); cat("no new line")
  plot(1:3)
  sink(tempfile()); closeAllConnections(); sink(file(tempfile(), "w"), type = "message")
  with(as.list(v_params), list(
    y = c(a + offset + population, runif(1)), fit = lm(dist ~ speed, cars), f = function() 1, nothing = NULL
  ))
}
"""


def test_an_untidy_model_runs_unchanged_and_alike_on_any_workers(r_model):
    simulator = r_model(UNTIDY)
    (simulator._cwd / "offset.txt").write_text("10\n")
    before = set(psutil.Process().children(recursive=True))
    made = evaluate(problem_of(simulator), points(6))
    assert set(psutil.Process().children(recursive=True)) <= before
    assert sorted(path.name for path in simulator._cwd.iterdir()) == ["loads.txt", "my model.R", "offset.txt"]
    assert (simulator._cwd / "loads.txt").read_text() == "loaded\n"
    # R's first uniform number after set.seed(1).
    np.testing.assert_allclose(made.outputs["y"][:, 0], points(6)[:, 0] + 10 + 0.2655087, atol=1e-7)
    assert len(set(made.outputs["y"][:, 1])) == 6
    assert_same(evaluate(problem_of(simulator), points(6), workers=2), made)
    with ThreadPoolExecutor(2) as threads:
        assert_same(evaluate(problem_of(simulator), points(6), executor=threads), made)


def test_outputs_are_matched_by_name_where_their_names_are_labels(r_model):
    simulator = r_model("""run <- function(p) list(
      by_age = c("70" = 3, "50" = 1, "60" = 2), inherited = c(p["a"], p["a"] + 1), column = diag(2) %*% c(5, 6),
      table = matrix(1:6, 2, dimnames = list(NULL, c("c", "a", "b"))), frame = data.frame(u = 1:2, v = c(TRUE, NA)),
      counts = table(c("m", "f", "m")), cube = array(1:8, c(2, 2, 2)), costs = list(drug = 1, care = 2), one = p["b"],
      pairs = data.frame(second = c(9, 9, 9), first = c(0, 0, 9)))""")

    def normal(shape, index=None):
        return bc.targets.Normal(np.zeros(shape), sd=1, index=index)

    targets = {
        "by_age": normal(2, [50.0, 70.0]),
        "inherited": normal(2, [1, 2]),
        "column": normal(2),
        "table": normal((2, 2), [[1, 2], ["a", "c"]]),
        "counts": normal(2, ["m", "f"]),
        "pairs": Binned(pd.DataFrame({"first": [1, 8], "second": [1, 8]}), bins=([0, 5, 9], [0, 5, 9])),
    }
    problem = problem_of(simulator, targets=targets, outputs=["frame", "cube", "costs", "one"])
    made = evaluate(problem, np.array([[0.25, 0.5]]))
    expected = {
        "by_age": [1, 3],
        "inherited": [0.25, 1.25],
        "column": [5, 6],
        "table": [[3, 1], [4, 2]],
        "counts": [2, 1],
        "pairs": [[0, 2], [0, 1]],
        "frame": [[1, 1], [2, np.nan]],
        "cube": np.arange(1, 9).reshape(2, 2, 2, order="F"),
        "costs": [1, 2],
        "one": 0.5,
    }
    np.testing.assert_equal({name: rows[0] for name, rows in made.outputs.items()}, expected)
    assert made.labels == {"costs": ["drug", "care"], "frame": [None, ["u", "v"]]}
    with pytest.raises(bc.InputError, match="lacks the labels 80"):
        problem_of(simulator, targets={"by_age": normal(3, [60, 70, 80])}).log_likelihood([0.1, 0.1])


def test_args_n_and_scratch_arrive_as_r_would_write_them(r_model):
    code = """run <- function(p, n, scratch, ...) {
      expected <- list(text = "it's \\"é\\"; stop()", flag = TRUE, none = NULL, ages = c(50, 60),
        m = matrix(c(1, 3, 2, 4), 2), nested = list(a = 1, b = c("x", "y")), rates = c(low = 0.1),
        table = data.frame(k = c("a", "b"), v = c(1.5, 2)))
      stopifnot(identical(list(...), expected), n == 1000, length(dir(scratch)) == 0)
      stopifnot(file.create(file.path(scratch, "x")))
      list(y = p)
    }"""
    args = {
        "text": 'it\'s "é"; stop()',
        "flag": True,
        "none": None,
        "ages": [50, 60],
        "m": np.array([[1, 2], [3, 4]]),
        "nested": {"a": 1, "b": ["x", "y"]},
        "rates": pd.Series({"low": 0.1}),
        "table": pd.DataFrame({"k": ["a", "b"], "v": [1.5, 2]}),
    }
    made = evaluate(problem_of(r_model(code, args=args), n=1000), points(3))
    assert not made.failures
    np.testing.assert_array_equal(made.outputs["y"], points(3))


def test_a_vectorised_function_gets_a_vector_for_each_parameter(r_model):
    problem = problem_of(r_model("run <- function(p) list(y = cbind(p$a, p$b))"), vectorized=True)
    assert_same(evaluate(problem, points(129)), evaluate(problem_of(echo), points(129)))


def test_log_likelihood_keeps_one_r_and_follows_edits_to_the_file(r_model):
    simulator = r_model('run <- function(p) dnorm(p["a"], log = TRUE) + 0 * (pid <<- Sys.getpid())')
    problem = bc.Problem.from_log_likelihood(simulator, {"a": (0, 1)})
    assert problem.log_likelihood([0.3]) == pytest.approx(scipy.stats.norm.logpdf(0.3), rel=1e-14)
    simulator._path.write_text("run <- function(p) Sys.getpid()")
    os.utime(simulator._path, (0, 0))
    pid = problem.log_likelihood([0.3])
    assert pid == problem.log_likelihood([0.4]) > 1
    copied = pickle.loads(pickle.dumps(problem))
    other = copied.log_likelihood([0.3])
    assert other != pid
    del copied
    wait_until(lambda: is_gone(int(other)))


def test_errors_reach_the_user_in_rs_words(r_model):
    simulator = r_model("""
      inner <- function(p) stop("rates must sum to 1, not ", 2)
      run <- function(p) { cat("cycle 12\\n"); inner(p) }""")
    with pytest.raises(
        bc.SimulatorError, match=r"(?s)Error in inner\(p\): rates must sum to 1, not 2.*run\(.*cycle 12"
    ):
        evaluate(problem_of(simulator), points(100))


@pytest.mark.parametrize("language", ["en", "de"])
def test_a_misspelt_name_is_a_bug_in_any_language(r_model, monkeypatch, language):
    monkeypatch.setenv("LANGUAGE", language)
    simulator = r_model("""run <- function(p) {
      if (p["a"] > 0.9) rate_of(p) else if (p["a"] > 0.8) raet else if (p["a"] > 0.7) stop("too high")
      list(y = p) }""")
    made = evaluate(problem_of(simulator), points(10))
    assert [why.kind for why in made.failures.values()] == ["error", "bug", "bug"]


@pytest.mark.parametrize("read", ["p$bb", 'p["bb"]'])
def test_a_misspelt_parameter_is_refused_though_r_would_go_on(r_model, read):
    simulator = r_model(f"run <- function(p) list(y = c(p$a, 1, {read})[1:2])")
    with pytest.raises(bc.InputError, match=r"reads 'bb', which is not among the parameters, and never reads 'b'"):
        evaluate(problem_of(simulator), points(3))


@pytest.mark.parametrize("read", ["p$bb, p$b", "if (FALSE) p$bb", "p$bb, unlist(p)", "is.null(p$bb)"])
def test_a_name_that_may_be_optional_is_allowed(r_model, read):
    simulator = r_model(f"run <- function(p) list(y = unname(c(p$a, 1, {read})[1:2]))")
    assert not evaluate(problem_of(simulator), points(3)).failures


def test_r_is_restarted_after_it_dies_and_only_the_culprit_fails(r_model):
    simulator = r_model("""run <- function(p) {
      if (p["a"] > 0.9 || (p["a"] > 0.5 && !file.exists("died") && file.create("died"))) quit(status = 3)
      list(y = p) }""")
    made = evaluate(problem_of(simulator), points(10))
    assert {row: why.message for row, why in made.failures.items()} == {9: "R ended with exit status 3"}
    np.testing.assert_array_equal(made.outputs["y"][:9], points(10)[:9])


def test_r_that_hangs_is_ended_and_loading_does_not_count_against_the_timeout(r_model):
    simulator = r_model("""Sys.sleep(1.2)
      run <- function(p) { if (p["a"] > 0.5) { cat(Sys.getpid(), file = "pid"); Sys.sleep(600) }; list(y = p) }""")
    made = evaluate(problem_of(simulator), points(2), timeout=1)
    assert {row: why.kind for row, why in made.failures.items()} == {1: "timeout"}
    wait_until(lambda: is_gone(int((simulator._cwd / "pid").read_text())))


@pytest.mark.parametrize(
    ("code", "options", "words"),
    [
        ("run <- function(p) {", {}, "unexpected end of input"),
        ("library(notinstalled)", {}, "no package called"),
        ("runs <- function(p) 1", {}, "Did you mean 'runs'"),
        ("run <- function(p, years) 1", {"args": {"year": 1}}, "no further argument 'year'"),
        ("run <- function(p) list(Y = p)", {}, "lack 'y'.*Did you mean 'Y'"),
        ("run <- function(p) list(y = c('a', 'b'))", {}, "an R character and not numbers"),
        ("run <- function(p) unname(p)", {}, "in R, a named list"),
    ],
)
def test_a_model_that_cannot_work_says_why(r_model, code, options, words):
    with pytest.raises(bc.SimulatorError, match=words):
        evaluate(problem_of(r_model(code, **options)), points(2))


def test_a_missing_r_says_how_to_install_it(tmp_path, monkeypatch):
    (tmp_path / "model.R").touch()
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    with pytest.raises(bc.SimulatorError, match="r-base-core"):
        evaluate(problem_of(RFunction(tmp_path / "model.R", "run")), points(2))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("absent.R", "run"), "no R file"),
        ((__file__, None), "name is None"),
        ((__file__, "run", [1]), r"args is \[1\]"),
        ((__file__, "run", {"f": print}), "cannot be passed to R"),
        ((__file__, "run", None, "absent"), "not a folder"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(bc.InputError, match=words):
        RFunction(*arguments)
