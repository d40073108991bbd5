"""Searches that stop where a parameter has ceased to matter must go on, or say that they could not."""

import numpy as np
import pytest
import scipy

import bayescal as bc
from benchmarks import plateaus
from tests.point.problems import attrs, estimate, line, straight, warned

TIMES = np.geomspace(0.1, 10, 12)
TRUTH = {"level": 1.0, "height": 2.0, "rate": 1.0}
# The decay is over before the first observation, so neither its height nor its rate has any effect.
ON_THE_PLATEAU = {"level": 1.5, "height": 1e-3, "rate": 1e4}


def decay(params):
    level, height, rate = (np.asarray(params[name])[..., None] for name in TRUTH)
    return {"y": level + height * np.exp(-rate * TIMES)}


def wide():
    priors = dict.fromkeys(TRUTH, scipy.stats.loguniform(1e-5, 1e5))
    return bc.Problem(decay, priors, {"y": bc.targets.Normal(decay(TRUTH)["y"], sd=0.05)}, vectorized=True)


@pytest.mark.parametrize("method", ["bfgs", "nelder-mead", "stepit", "rsm", "kiefer-wolfowitz", "spsa"])
def test_a_search_that_starts_on_a_plateau_leaves_it(method):
    result = bc.calibrate(wide(), method, start=ON_THE_PLATEAU, seed=1, draws=40)
    assert estimate(result) == pytest.approx(list(TRUTH.values()), rel=1e-3)
    assert attrs(result)["converged"] and not warned(result)


def test_nine_parameters_over_ten_decades_reach_the_optimum():
    # All six starts of this seed end on plateaus, the lowest of them 40 log-likelihood units short.
    found = plateaus.trial("exponentials", "bfgs", seed=2)
    assert not found["missed"]


@pytest.mark.parametrize("effect", [1, 0])
def test_an_estimate_on_a_plateau_beside_other_optima_is_doubted_if_the_plateau_has_an_edge(effect):
    def two_basins(params):
        return {"y": np.column_stack([params["a"] ** 2, params["a"], effect * params["rate"]])}

    priors = {"a": (-2, 2), "rate": scipy.stats.loguniform(1e-5, 1e5)}
    problem = bc.Problem(two_basins, priors, {"y": bc.targets.Normal([1, 1, 0], sd=[0.05, 0.5, 1])}, vectorized=True)
    result = bc.calibrate(problem, "bfgs", seed=1, draws=40)
    assert estimate(result)[0] == pytest.approx(1, abs=1e-3)
    assert ("lies on one, for 'rate'" in warned(result).get("many-optima", "")) == bool(effect)


def test_an_unused_parameter_alone_is_only_not_identified():
    def mean(params):
        return {"y": params["a"]}

    problem = bc.Problem(mean, {"a": (0, 1), "unused": (0, 1)}, {"y": bc.targets.Normal(0.3, sd=0.05)}, vectorized=True)
    result = bc.calibrate(problem, "bfgs", seed=1, draws=40)
    assert set(warned(result)) == {"not-identified"}


@pytest.mark.parametrize("seed", range(3))
def test_the_steps_of_rounded_outputs_are_no_plateaus(seed):
    problem = line(lambda params: {name: np.round(values, 1) for name, values in straight(params).items()})
    assert "plateau" not in warned(bc.calibrate(problem, "nelder-mead", seed=seed, draws=40)).get("many-optima", "")


@pytest.mark.parametrize("max_runs", [60, 100, 150, 250])
def test_a_budget_that_ends_the_restarts_is_kept_and_never_hides_a_miss(max_runs):
    result = bc.calibrate(wide(), "bfgs", start=ON_THE_PLATEAU, seed=1, draws=40, max_runs=max_runs)
    reached = estimate(result) == pytest.approx(list(TRUTH.values()), rel=1e-3)
    assert attrs(result)["simulator_runs"] <= max_runs
    assert reached or "many-optima" in warned(result) or not attrs(result)["converged"]
