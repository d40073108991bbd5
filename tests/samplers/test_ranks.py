"""A quick simulation-based calibration. `python -m benchmarks.ranks` is the full one."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from bayescal.methods.registry import METHODS
from benchmarks.problems.cohorts import COHORTS
from benchmarks.ranks import LEVEL, Overconfident, ranks


def are_uniform(shares):
    """By the mean and the spread of their normal scores, which need few data sets to show a shift or a wrong width."""
    # Of 400 draws, none may lie on one side of the truth.
    scores = stats.norm.ppf((400 * shares + 0.5) / 401)
    shift = stats.norm.cdf(scores.sum(axis=0) / np.sqrt(len(scores)))
    width = stats.chi2.cdf((scores**2).sum(axis=0), len(scores))
    chances = np.concatenate([shift, 1 - shift, width, 1 - width])
    return chances.min() * len(chances) > LEVEL


@pytest.mark.parametrize("model", COHORTS)
def test_the_default_ranks_the_truth_uniformly(model):
    assert are_uniform(ranks("amis", COHORTS[model], 20).shares)


@pytest.mark.parametrize(("shift", "width", "uniform"), [(0, 1, True), (1, 1, False), (0, 2, False), (0, 0.4, False)])
def test_twenty_ranks_show_a_shift_or_a_wrong_width(shift, width, uniform):
    assert are_uniform(stats.norm.cdf(stats.norm(shift, width).ppf((np.arange(20)[:, None] + 0.5) / 20))) == uniform


# Each data set's rank is compared with its exact value, which tells far more than a test of uniformity on so few.
DATA_SETS = 12
# For the slow methods. The last test shows that so few still find a wrong width.
FEWER_DATA_SETS = dict.fromkeys(["mh", "emcee", "emulator"], 4)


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


def agrees_with_quadrature(method, data_sets=DATA_SETS):
    found, exact = ranks(method, COHORTS["cure"], data_sets).shares, exact_ranks()[:data_sets]
    # The arcsine gives every share the same variance. It comes from 300 effective draws and 400 resampled ones.
    errors = 2 * (np.arcsin(np.sqrt(found)) - np.arcsin(np.sqrt(exact))) / np.sqrt(1 / 300 + 1 / 400)
    return (stats.chi2.sf((errors**2).sum(axis=0), data_sets) > LEVEL / 2).all()


@pytest.mark.parametrize("method", [name for name, kind in METHODS.items() if kind.kind == "posterior"])
def test_every_method_gives_the_truth_its_exact_rank(method):
    assert agrees_with_quadrature(method, FEWER_DATA_SETS.get(method, DATA_SETS))


def test_a_biased_sampler_fails():
    assert not agrees_with_quadrature(Overconfident(), min(FEWER_DATA_SETS.values()))
