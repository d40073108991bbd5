import dataclasses

import numpy as np
import pytest
from scipy import optimize, stats

import bayescal as bc
from bayescal.simest import confidence_set

ROUGH = {"rate": 1.3}


def exact_interval(target, objective, level):
    def loss(rate):
        counts, shares = target.observed, np.diff(stats.expon.cdf(target.edges, scale=1 / rate))
        if objective == "s3":
            return ((counts - counts.sum() * shares) ** 2 / counts).sum() / 2
        return -counts @ np.log(shares)

    best = optimize.minimize_scalar(loss, bounds=(0.3, 3))
    edge = best.fun + stats.chi2.ppf(level, 1) / 2
    return np.array([optimize.brentq(lambda rate: loss(rate) - edge, best.x, end) for end in (0.3, 3)])


def ends(found, name="rate"):
    return found.intervals.loc[name, ["lower", "upper"]].to_numpy(float)


def codes(found):
    return {line.split(":")[0] for line in found.warnings.splitlines()}


@pytest.mark.parametrize(
    ("objective", "level", "weight", "start"),
    [("s1", 0.95, 1, 1.3), ("s2", 0.95, 1, 0.5), ("s3", 0.95, 1, 1.3), ("s1", 0.5, 1, 2.5), ("s1", 0.99, 7, 1.3)],
)
def test_one_parameter_gets_the_interval_of_the_exact_criterion(exponential, sample, objective, level, weight, start):
    problem = exponential(sample, weight=weight)
    found = confidence_set(problem, {"rate": start}, objective=objective, level=level, seed=1)
    # A quarter of a standard error.
    assert ends(found) == pytest.approx(exact_interval(problem.targets["times"], objective, level), abs=0.017)
    assert not found.warnings


@pytest.mark.parametrize(("objective", "censoring"), [("s1", 1e9), ("s3", 1.5)])
def test_the_set_holds_its_level(exponential, objective, censoring):
    # At a level of a half, few studies tell a wrong cut-off from a right one.
    rng, studies, held = np.random.default_rng(0), 70, 0
    for seed in range(studies):
        times, last = rng.exponential(1, 100), rng.exponential(censoring, 100)
        problem = exponential(np.minimum(times, last), n=1500, bins=4, censored=last < times)
        held += confidence_set(problem, ROUGH, objective=objective, level=0.5, seed=seed).contains({"rate": 1})
    assert held / studies == pytest.approx(0.5, abs=3 * np.sqrt(0.25 / studies))


def test_two_parameters_of_any_scale_get_the_normal_ellipse():
    def simulate(params, rng, n):
        return {"x": rng.normal(params["mean"] / 1e9, params["sd"] * 1e10, n)}

    # This sample's mean is 0 and its sd 1, with standard errors of 0.05 and, in 12 bins, about 0.04.
    target = bc.targets.Binned(stats.norm.ppf((np.arange(400) + 0.5) / 400), bins=12)
    problem = bc.Problem(simulate, {"mean": (-2e9, 2e9), "sd": (2e-11, 3e-10)}, {"x": target}, n=8000)
    found = confidence_set(problem, {"mean": 1e8, "sd": 1.1e-10}, seed=1)
    assert found.cutoff == pytest.approx(stats.chi2.ppf(0.95, 2) / 2, rel=0.02)
    assert ends(found, "mean") == pytest.approx(np.array([-1, 1]) * 2.448 * 0.0507e9, rel=0.1)
    centre, outline = found.intervals["estimate"].to_numpy(), found.boundary("mean", "sd")
    assert outline.max(axis=0) == pytest.approx(found.intervals["upper"].to_numpy(), rel=1e-3, abs=0)
    for share in (0.98, 1.02):
        points = centre + share * (outline[::20] - centre)
        assert {found.contains({"mean": mean, "sd": sd}) for mean, sd in points} == {share < 1}
    with pytest.raises(bc.InputError, match="'sd' twice"):
        found.boundary("sd", "sd")


def test_a_result_gives_the_estimate_and_a_store_the_runs(exponential, sample, tmp_path):
    problem = exponential(sample)
    result = bc.calibrate(problem, "rsm", objective="s1", max_runs=200, seed=1)
    first, again = (confidence_set(problem, result, store=tmp_path / "runs.db") for _ in range(2))
    assert first.contains(result)
    assert first.intervals.equals(again.intervals)


def test_a_bound_cuts_the_set(exponential, sample):
    problem = exponential(sample, prior=(0.95, 3))
    with pytest.warns(bc.CalibrationWarning, match="at-bound"):
        found = confidence_set(problem, ROUGH, seed=1)
    assert ends(found)[0] == found.intervals.loc["rate", "estimate"] == 0.95
    assert found.contains({"rate": 0.96})
    assert not found.contains({"rate": 0.94})


def test_a_parameter_that_the_data_ignore_is_named(exponential, sample):
    problem = dataclasses.replace(exponential(sample), priors={"rate": (0.2, 5), "idle": (0, 1)})
    found = confidence_set(problem, {"rate": 1, "idle": 0.5}, seed=1)
    assert codes(found) == {"not-identified"}
    assert "leave idle undetermined" in found.warnings
    assert ends(found, "idle").tolist() == [0, 1]


@pytest.mark.parametrize("bend", [10, 25, 80])
def test_a_curved_valley_is_no_quadratic(sample, bend):
    def simulate(params, rng, n):
        bent = np.exp(params["y"] - bend * params["x"] ** 2)
        return {"s": rng.exponential(np.exp(params["x"]), n), "t": rng.exponential(bent, n)}

    target = bc.targets.Binned(sample / sample.mean(), bins=5)
    problem = bc.Problem(simulate, {"x": (-1, 1), "y": (-5, 5)}, {"s": target, "t": target}, n=4000)
    # Noise hides the slightest bend about one time in ten.
    assert sum("not-quadratic" in codes(confidence_set(problem, {"x": 0, "y": 0}, seed=seed)) for seed in range(5)) >= 3


def test_a_model_that_cannot_fit_says_so(exponential):
    problem = exponential(np.random.default_rng(0).uniform(0.5, 1.5, 100), bins=4)
    assert "targets-missed" in codes(confidence_set(problem, ROUGH, seed=1))


def test_noise_that_cannot_be_lowered_is_reported(sample):
    def simulate(params, rng):
        return {"t": rng.exponential(1 / params["rate"], 200)}

    problem = bc.Problem(simulate, {"rate": (0.2, 5)}, {"t": bc.targets.Binned(sample, bins=10)})
    assert "noisy-simulator" in codes(confidence_set(problem, ROUGH, seed=1))


def test_a_design_with_no_room_is_refused(exponential, sample):
    problem = dataclasses.replace(exponential(sample), constraint=lambda params: params["rate"] == 1.3)
    with pytest.raises(bc.SimulatorError, match="ruled out by the constraint"):
        confidence_set(problem, ROUGH, seed=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimate": {"rate": 9}}, "outside its prior's range"),
        ({"estimate": 1.0}, "Give a dict"),
        ({"level": 1}, "between 0 and 1"),
        ({"objective": "likelihood"}, "Unknown criterion"),
    ],
)
def test_bad_input_is_refused(exponential, sample, arguments, message):
    with pytest.raises(bc.InputError, match=message):
        confidence_set(**{"problem": exponential(sample), "estimate": ROUGH, **arguments})
