import numpy as np
import pytest
import scipy

import bayescal as bc
from tests.point.problems import (
    COVARIANCE,
    DESIGN,
    OBSERVED,
    OPTIMUM,
    PRIORS,
    SD,
    attrs,
    covariance,
    errors,
    estimate,
    line,
)

WEIGHTS = np.linspace(3, 0.2, 9)
CORRELATED = np.outer(SD, SD) * 0.6 ** np.abs(np.subtract.outer(range(9), range(9)))
COUNTS = np.array([12.0, 30, 21, 17])


def fit(problem, objective):
    return bc.calibrate(problem, "bfgs", objective=objective, starts=1, draws=20, seed=1)


@pytest.mark.parametrize(
    ("objective", "target", "weights", "data_covariance"),
    [
        *(
            (name, bc.targets.Normal(OBSERVED, sd=SD), np.diag(SD**-2), np.diag(SD**2))
            for name in ("likelihood", "wsse", "chi2")
        ),
        ("sse", bc.targets.Normal(OBSERVED, sd=SD), np.eye(9), np.diag(SD**2)),
        ("sse", bc.targets.Normal(OBSERVED, sd=SD, weight=WEIGHTS), np.diag(WEIGHTS), np.diag(SD**2)),
        ("wsse", bc.targets.Normal(OBSERVED, sd=SD, weight=WEIGHTS), np.diag(WEIGHTS / SD**2), np.diag(SD**2)),
        ("likelihood", bc.targets.Normal(OBSERVED, sd=SD, weight=WEIGHTS), np.diag(WEIGHTS / SD**2), np.diag(SD**2)),
        ("chi2", bc.targets.MultivariateNormal(OBSERVED, cov=CORRELATED), np.linalg.inv(CORRELATED), CORRELATED),
        ("sse", bc.targets.MultivariateNormal(OBSERVED, cov=CORRELATED), np.eye(9), CORRELATED),
    ],
)
def test_estimate_and_covariance_are_those_of_least_squares(objective, target, weights, data_covariance):
    result = fit(line(target=target), objective)
    solver = np.linalg.solve(DESIGN.T @ weights @ DESIGN, DESIGN.T @ weights)
    assert estimate(result) == pytest.approx(solver @ OBSERVED, abs=1e-4)
    assert covariance(result) == pytest.approx(solver @ data_covariance @ solver.T, rel=1e-3)
    if objective != "likelihood":
        residuals = OBSERVED - DESIGN @ solver @ OBSERVED
        assert attrs(result)["objective_value"] == pytest.approx(residuals @ weights @ residuals)


@pytest.mark.parametrize(
    ("objective", "mean"),
    [
        ("likelihood", COUNTS.mean()),
        ("sse", COUNTS.mean()),
        ("chi2", np.sqrt((COUNTS**2).mean())),
        ("wsse", scipy.stats.hmean(COUNTS)),
    ],
)
def test_each_objective_has_its_own_mean_of_counts(objective, mean):
    problem = bc.Problem(lambda p: {"y": np.full(4, p["rate"])}, {"rate": (1, 60)}, {"y": bc.targets.Poisson(COUNTS)})
    result = fit(problem, objective)
    assert estimate(result) == pytest.approx([mean], rel=1e-4)
    assert errors(result) == pytest.approx([np.sqrt(mean / 4)], rel=1e-2)


@pytest.mark.parametrize("objective", ["likelihood", "sse", "wsse", "chi2"])
def test_a_multinomial_of_two_cells_has_the_binomial_error(objective):
    targets = {"y": bc.targets.Multinomial([30, 70])}
    result = fit(bc.Problem(lambda p: {"y": [p["p"], 1 - p["p"]]}, {"p": (0, 1)}, targets), objective)
    assert errors(result) == pytest.approx([np.sqrt(0.3 * 0.7 / 100)], rel=1e-2)


def test_the_posterior_mode_has_no_jacobian():
    prior = scipy.stats.lognorm(0.5, scale=2)
    problem = bc.Problem(lambda p: {"y": p["x"]}, {"x": prior}, {"y": bc.targets.Normal(1.0, sd=1e4)})
    assert estimate(fit(problem, "posterior")) == pytest.approx([2 * np.exp(-0.25)], rel=1e-4)


def test_the_posterior_mode_shrinks_toward_a_normal_prior():
    result = fit(line(priors={**PRIORS, "a": scipy.stats.norm(1.9, 0.1)}), "posterior")
    precision = np.linalg.inv(COVARIANCE)
    combined = np.linalg.inv(precision + np.diag([100, 0]))
    assert estimate(result) == pytest.approx(combined @ (precision @ OPTIMUM + [190, 0]), abs=1e-4)
    assert covariance(result) == pytest.approx(combined, rel=1e-3)


@pytest.mark.parametrize(
    ("problem", "objective", "message"),
    [
        (line(target=bc.targets.Interval(OBSERVED - 1, OBSERVED + 1)), "chi2", "only accepts or rejects"),
        (line(priors={**PRIORS, "s": (0, 1)}, target=bc.targets.Normal(OBSERVED, sd="s")), "wsse", "parameter 's'"),
        (bc.Problem.from_log_likelihood(lambda p: 0.0, PRIORS), "sse", "no observations"),
        (line(), "s2", "Binned targets alone"),
    ],
)
def test_an_objective_that_makes_no_sense_is_refused(problem, objective, message):
    with pytest.raises(bc.InputError, match=message):
        fit(problem, objective)
