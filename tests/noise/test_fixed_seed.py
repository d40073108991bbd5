"""A simulator that takes a seed is given one, and one that sets its own is found."""

from functools import partial

import numpy as np
import pytest

import bayescal as bc
from bayescal.cli.app import main
from bayescal.methods.registry import METHODS
from benchmarks.problems.seeds import LOOK_ROUGH, OWN_SEED, one_risk
from tests.noise.support import attrs, codes

FROZEN = OWN_SEED["cohort of 1,000"]()


def seeds_given(wrap=lambda simulate: simulate):
    given = []

    def simulate(params, seed=1):
        given.append(seed)
        return {"ill": params["risk"]}

    bc.check(bc.Problem(wrap(simulate), one_risk().priors, one_risk().targets), seed=1, max_runs=12)
    return given


def test_each_run_gets_a_seed_of_its_own_unless_that_is_bound():
    given = seeds_given()
    assert given == seeds_given() and len(set(given)) == len(given)
    assert all(type(seed) is int and 0 <= seed < 2**31 for seed in given)
    assert set(seeds_given(lambda simulate: partial(simulate, seed=7))) == {7}


def test_a_seed_that_is_a_share_of_cases_is_left_alone():
    problem = bc.Problem(lambda p, seed=0.3: {"ill": seed}, one_risk().priors, one_risk().targets)
    assert problem.log_likelihood([0.5]) == pytest.approx(-np.log(0.0065 * np.sqrt(2 * np.pi)))


@pytest.mark.parametrize("name", ["cohort of 1,000", "cohort of 10,000", "one risk, 200 lives"])
def test_check_finds_it(name):
    problem = OWN_SEED[name]()
    for seed in range(3):
        text = str(bc.check(problem, seed=seed))
        assert "fixed-seed:" in text and "Noise    It is frozen" in text


@pytest.mark.parametrize("name", LOOK_ROUGH)
def test_rounding_and_a_solvers_jitter_raise_no_alarm(name):
    problem = LOOK_ROUGH[name]()
    assert not any("fixed-seed" in str(bc.check(problem, seed=seed)) for seed in range(3))


@pytest.mark.parametrize("method", [name for name, kind in METHODS.items() if not kind.needs_microsimulation])
def test_every_method_finds_it_within_max_runs(method):
    most = 160 if method == "emulator" else 520
    result = bc.calibrate(FROZEN, method, seed=1, max_runs=most, draws=100)
    assert "fixed-seed" in codes(result) and not attrs(result)["converged"]
    assert attrs(result)["simulator_runs"] <= most


def test_a_sampler_stops_early_and_does_not_ask_for_more_runs():
    result = bc.calibrate(FROZEN, seed=1)
    assert "stopped early" in attrs(result)["warnings"] and "max-runs" not in codes(result)
    assert result["history"]["runs"].max() <= attrs(result)["simulator_runs"] < 1000


@pytest.mark.parametrize(("seed", "fixed"), [("1", True), ("seed", False)])
def test_an_r_model_in_a_study(seed, fixed, program, tmp_path, monkeypatch):
    program("Rscript")
    monkeypatch.chdir(tmp_path)
    files = {
        "model.R": f'run <- function(p, seed = 1) {{ set.seed({seed}); list(ill = mean(runif(4000) < p[["risk"]])) }}',
        "ill.csv": "value,se\n0.30,0.0065\n",
        "study.toml": 'seed = 1\ness = 300\n[simulator]\nr = "model.R:run"\nnoise = "monte-carlo"\n'
        '[priors]\nrisk = [0.1, 0.6]\n[targets]\nill = "ill.csv"\n',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    main(["run"])
    result = bc.load(next(tmp_path.glob("results/*.nc")))
    assert ("resets R's random number generator" in attrs(result)["warnings"]) == fixed
    assert attrs(result)["converged"] != fixed
    if not fixed:
        # It stops at a Monte Carlo error of 0.18 sds.
        assert float(result["posterior"]["risk"].mean()) == pytest.approx(0.3, abs=0.6 * 0.0065)
        assert "taken as Monte Carlo error" in next(tmp_path.glob("results/*.html")).read_text("utf-8")
