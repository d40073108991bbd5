"""A quick simulation-based calibration. `python -m benchmarks.ranks` is the full one."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from bayescal.methods.registry import METHODS
from benchmarks.problems.cohorts import COHORTS
from benchmarks.ranks import LEVEL, Overconfident, ranks


@pytest.mark.parametrize("model", COHORTS)
def test_the_default_ranks_the_truth_uniformly(model):
    assert ranks("amis", COHORTS[model], 50).p_value > LEVEL


# Each data set's rank is compared with its exact value, which tells far more than a test of uniformity on so few.
DATA_SETS = 12


@cache
def exact_ranks():
    """The posterior probability below the truth, by quadrature on a grid of the priors' quantiles."""
    cohort, quantiles = COHORTS["cure"], (np.arange(500) + 0.5) / 500
    axes = [law.ppf(quantiles) for law in cohort.priors.values()]
    log_chances = np.log(cohort.chances(dict(zip(cohort.priors, np.meshgrid(*axes, indexing="ij"), strict=True))))
    shares = []
    for seed in range(DATA_SETS):
        truth, problem = cohort.case(np.random.default_rng([seed, cohort.people]), as_lives=False)
        mass = special.softmax(log_chances @ problem.targets["bands"].observed)
        below = [np.cumsum(margin) - margin / 2 for margin in (mass.sum(axis=1), mass.sum(axis=0))]
        shares.append([np.interp(*each) for each in zip(truth, axes, below, strict=True)])
    return np.array(shares)


def agrees_with_quadrature(method):
    found, exact = ranks(method, COHORTS["cure"], DATA_SETS).shares, exact_ranks()
    # The arcsine gives every share the same variance. It comes from 300 effective draws and 400 resampled ones.
    errors = 2 * (np.arcsin(np.sqrt(found)) - np.arcsin(np.sqrt(exact))) / np.sqrt(1 / 300 + 1 / 400)
    return (stats.chi2.sf((errors**2).sum(axis=0), DATA_SETS) > LEVEL / 2).all()


@pytest.mark.parametrize("method", [name for name, kind in METHODS.items() if kind.kind == "posterior"])
def test_every_method_gives_the_truth_its_exact_rank(method):
    assert agrees_with_quadrature(method)


def test_a_biased_sampler_fails():
    assert ranks(Overconfident(), COHORTS["cure"], 80).p_value < LEVEL
    assert not agrees_with_quadrature(Overconfident())
