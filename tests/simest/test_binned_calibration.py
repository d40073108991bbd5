import numpy as np
import pytest
from scipy import special, stats

import bayescal as bc
from bayescal.models.recurrence import GENERATING_VALUES, simulate

QUANTILES = stats.expon.ppf((np.arange(20_000) + 0.5) / 20_000)


@pytest.mark.parametrize(("bins", "n"), [(10, 4000), (3, 400)])
def test_the_default_sampler_agrees_with_the_exact_posterior(exponential, sample, bins, n):
    problem = exponential(sample, n=n, bins=bins)
    target, rates = problem.targets["times"], np.linspace(0.4, 1.6, 3001)
    shares = np.diff(stats.expon.cdf(target.edges, scale=1 / rates[:, None]))
    weights = special.softmax(np.log(shares) @ target.observed)
    mean = weights @ rates
    sd = np.sqrt(weights @ (rates - mean) ** 2)
    posterior = bc.calibrate(problem, seed=1)["posterior"]
    draws, tails = posterior["rate"].values, [0.025, 0.975]
    assert (posterior.attrs["converged"], posterior.attrs["warnings"]) == (1, "")
    assert draws.mean() == pytest.approx(mean, abs=0.1 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.1)
    assert np.quantile(draws, tails) == pytest.approx(np.interp(tails, weights.cumsum(), rates), abs=0.3 * sd)


def test_a_simulated_sample_that_stays_small_is_reported(sample):
    def small(params, rng):
        return {"t": rng.exponential(1 / params["rate"], 400)}

    problem = bc.Problem(small, {"rate": (0.2, 5)}, {"t": bc.targets.Binned(sample, bins=2)})
    with pytest.warns(bc.CalibrationWarning, match="small-simulation: .* only 2 times .* 22% wider"):
        bc.calibrate(problem, seed=1, ess=100)


@pytest.mark.parametrize("objective", ["s1", "s2", "s3", "chi2", "wsse", "sse"])
@pytest.mark.parametrize(("weight", "lost"), [(1, 0), (5, 0), (1, 0.5)])
def test_every_objective_gives_the_closed_form_estimate_and_error(objective, weight, lost):
    # Two bins fit exactly, so the rate is -ln(survival at the edge) / edge whatever the objective.
    rng = np.random.default_rng(0)
    times = rng.exponential(1, 400)
    last = np.where(rng.random(400) < lost, 0, np.inf)
    target = bc.targets.Binned(np.minimum(times, last), bins=2, censored=last < times, weight=weight)
    problem = bc.Problem(lambda params: {"t": QUANTILES / params["rate"]}, {"rate": (0.2, 5)}, {"t": target})
    result = bc.calibrate(problem, "nelder-mead", objective=objective, start={"rate": 1.2}, seed=1)
    edge, followed = target.edges[1], times[last > 0]
    survival = np.mean(followed >= edge)
    error = np.sqrt((1 - survival) / survival / len(followed)) / edge
    assert float(result["point_estimate"]["rate"]) == pytest.approx(-np.log(survival) / edge, abs=0.1 * error)
    assert np.sqrt(result["history"]["covariance"].item()) == pytest.approx(error, rel=0.1)


def test_the_search_succeeds_from_where_the_papers_failed():
    problem, start = bc.models.recurrence(), {"alpha": 0.93, "b": 0.69e-8, "a": 0.51e-9, "lam": 0.003}
    fits = [bc.calibrate(problem, "rsm", objective="s1", start=start, max_runs=2000, seed=seed) for seed in (1, 2, 3)]
    result = min(fits, key=lambda fit: fit["posterior"].attrs["objective_value"])

    def s1(params):
        months = simulate(params, np.random.default_rng(0), 300_000)["months"]
        return problem.targets["months"].criterion(months).value

    end = {name: float(value) for name, value in result["point_estimate"].items()}
    assert s1(start) < s1(GENERATING_VALUES) - 20
    assert s1(end) == pytest.approx(s1(GENERATING_VALUES), abs=3)
