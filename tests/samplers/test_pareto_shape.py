import numpy as np
import pytest
import scipy

from bayescal.numerics.convergence import import_arviz, pareto_shape


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_the_shape_of_a_pareto_law_is_recovered(shape):
    # Evenly spaced quantiles have no Monte Carlo error. The prior pulls 10 parts in 960 toward 0.5.
    weights = scipy.stats.genpareto(shape).ppf((np.arange(100_000) + 0.5) / 100_000)
    assert pareto_shape(np.log(weights) + 500) == pytest.approx(shape, abs=0.02)


@pytest.mark.parametrize("count", [30, 400, 5000])
def test_it_agrees_with_arviz(count):
    arviz, log_weights = import_arviz(), 2 * np.random.default_rng(count).standard_normal(count)
    if hasattr(arviz, "psislw"):
        assert pareto_shape(log_weights) == pytest.approx(float(arviz.psislw(log_weights.copy())[1]), abs=1e-9)
    else:
        from arviz_stats.base import array_stats

        # It takes log-likelihoods, and rounds the tail's length down.
        assert pareto_shape(log_weights) == pytest.approx(float(array_stats.psislw(-log_weights)[1]), abs=0.1)
