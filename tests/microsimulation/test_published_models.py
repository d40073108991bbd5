import numpy as np
import pytest

import bayescal as bc
from tests.microsimulation.cases import codes, draws, estimate

HIP = bc.models.screening("hip-like", simulated=True)
SEER_OPTIMUM, SEER_ERRORS = np.array([0.012338, -10.863285]), np.array([0.00725, 0.0203])


@pytest.mark.parametrize("solver", ["quasi-newton", "newton"])
@pytest.mark.parametrize("reference", [(0.6, 0.1, 0.0025), (0.4, 0.4, 0.003)])
def test_score_function_reaches_the_closed_forms_optimum(solver, reference):
    start = dict(zip(HIP.priors, reference, strict=True))
    result = bc.calibrate(HIP, "score-function", objective="chi2", solver=solver, start=start, seed=1)
    attrs, errors = result["posterior"].attrs, np.array([0.146, 0.160, 0.000154])
    assert attrs["converged"] == 1 and attrs["simulator_runs"] <= 3 and not codes(result)
    assert (np.abs(estimate(result) - [0.61209, 0.10483, 0.0021266]) < 0.1 * errors).all()
    np.testing.assert_allclose(np.sqrt(np.diag(result["history"]["covariance"])), errors, rtol=0.05)


@pytest.mark.parametrize("objective", ["likelihood", "posterior", "sse", "wsse"])
def test_score_function_agrees_with_the_closed_form_for_every_objective(objective):
    exact = bc.calibrate(bc.models.screening(), "bfgs", objective=objective, starts=2, seed=1)
    result = bc.calibrate(bc.models.screening(simulated=True), "score-function", objective=objective, seed=1)
    errors, found = (np.sqrt(np.diag(each["history"]["covariance"])) for each in (exact, result))
    assert (np.abs(estimate(result) - estimate(exact)) < 0.15 * errors).all()
    np.testing.assert_allclose(found, errors, rtol=0.1)


@pytest.mark.parametrize("unbiased", [False, True])
def test_robbins_monro_reaches_the_seer_optimum(unbiased):
    problem = bc.models.tumor_growth(simulated=True)
    result = bc.calibrate(problem, "robbins-monro", start={"mu": 0.1, "log_gamma": -10}, unbiased=unbiased, seed=1)
    attrs = result["posterior"].attrs
    assert attrs["converged"] == 1 and attrs["lives"] < 40e6
    assert (np.abs(estimate(result) - SEER_OPTIMUM) < 0.2 * SEER_ERRORS).all()


def test_reweighting_is_right_against_the_closed_forms_posterior():
    exact = bc.calibrate(bc.models.screening(), ess=10_000, seed=1)
    result = bc.calibrate(bc.models.screening(simulated=True), "reweighting", seed=1)
    attrs, found, wanted = result["posterior"].attrs, draws(result), draws(exact)
    assert attrs["converged"] == 1 and attrs["simulator_runs"] <= 10 and not codes(result)
    sds, tails = wanted.std(axis=0), [0.025, 0.975]
    assert (np.abs(found.mean(axis=0) - wanted.mean(axis=0)) < 0.1 * sds).all()
    np.testing.assert_allclose(found.std(axis=0), sds, rtol=0.1)
    assert (np.abs(np.quantile(found, tails, axis=0) - np.quantile(wanted, tails, axis=0)) < 0.3 * sds).all()
    assert attrs["log_evidence"] == pytest.approx(exact["posterior"].attrs["log_evidence"], abs=0.25)
    assert result["log_likelihood"]["cancers"].shape == (4, 1000, 10)
