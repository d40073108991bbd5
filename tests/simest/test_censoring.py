import numpy as np
import pytest
from scipy import optimize, stats

from bayescal.targets.binned import Binned

LIVES = 1e12


def follow_up(size, rng):
    """Exponential times at rate 1, with staggered entry to a study that ends at 1.5."""
    times, ends = rng.exponential(1, size), rng.uniform(0, 1.5, size)
    return np.minimum(times, ends), ends < times


def exact_counts(target, rate):
    return LIVES * np.diff(stats.expon.cdf(target.edges, scale=1 / rate))[None]


def test_counts_are_the_kaplan_meier_estimate():
    times, censored = follow_up(300, np.random.default_rng(1))
    times = np.round(times, 1)
    target = Binned(times, bins=6, censored=censored)
    survival = stats.ecdf(stats.CensoredData.right_censored(times, censored)).sf
    reaching = survival.evaluate(np.nextafter(target.edges[:-1], -np.inf))
    assert target.observed == pytest.approx(-300 * np.diff(reaching, append=0))


def test_censoring_at_the_edges_gives_the_textbook_likelihood():
    target = Binned([0.5, 0.7, 1, 1, 1.5, 2, 2.5], bins=[0, 1, 2, np.inf], censored=[0, 0, 1, 1, 0, 1, 0])
    first, second = (target.log_likelihood(LIVES * np.array([p]), {}).sum() for p in ([0.2, 0.3, 0.5], [0.5, 0.4, 0.1]))
    assert first - second == pytest.approx(np.log((0.2**2 * 0.8**2 * 0.3 * 0.5**2) / (0.5**2 * 0.5**2 * 0.4 * 0.1**2)))


def test_all_who_outlast_the_study_share_the_last_bin():
    times = np.random.default_rng(2).exponential(1, 400)
    target = Binned(np.minimum(times, 1), bins=8, censored=times > 1)
    assert target.edges[-2] == 1
    assert target.observed == pytest.approx(np.histogram(times, target.edges)[0])


@pytest.mark.parametrize("bins", [5, 20])
def test_the_estimate_and_its_error_are_those_of_the_unbinned_data(bins):
    times, censored = follow_up(20_000, np.random.default_rng(3))
    target, events = Binned(times, bins=bins, censored=censored), (~censored).sum()

    def loss(rate):
        return -target.log_likelihood(exact_counts(target, rate), {}).sum()

    rate = optimize.minimize_scalar(loss, bounds=(0.5, 2)).x
    error = 0.01 / np.sqrt(loss(rate + 0.01) - 2 * loss(rate) + loss(rate - 0.01))
    assert rate == pytest.approx(events / times.sum(), abs=error)
    # Were the censored half counted as if seen, the error would be 0.7 of this.
    assert error == pytest.approx(rate / np.sqrt(events), rel=0.08)


def test_replicates_and_moments_vary_as_repeated_studies_do():
    rng, edges = np.random.default_rng(4), [0, 0.3, 0.6, 0.9, 1.2, np.inf]
    studies = [Binned(times, edges, censored=flags) for times, flags in (follow_up(2000, rng) for _ in range(400))]
    spread = np.std([study.observed for study in studies], axis=0)
    counts = exact_counts(studies[0], 1)
    replicates = studies[0].replicate(np.repeat(counts, 4000, axis=0), {}, rng)
    mean, variance = studies[0].moments(counts, {})
    assert replicates.sum(axis=1) == pytest.approx(2000)
    assert replicates.mean(axis=0) == pytest.approx(mean[0], abs=4 * spread.max() / np.sqrt(4000))
    assert replicates.std(axis=0) == pytest.approx(spread, rel=4 / np.sqrt(2 * 400))
    assert np.sqrt(variance[0]) == pytest.approx(replicates.std(axis=0), rel=4 / np.sqrt(2 * 4000))
    misses = (studies[0]._covariance(counts[0]) - np.cov(replicates.T)) / np.sqrt(np.outer(variance, variance))
    assert np.abs(misses).max() < 4 * np.sqrt(2 / 4000)


def test_each_row_of_a_grid_is_a_life_table_of_its_own():
    rng = np.random.default_rng(5)
    (times, censored), group = follow_up(600, rng), rng.integers(0, 2, 600)
    edges = [0.3, 0.6, 0.9]
    grid = Binned(np.column_stack([group, times]), bins=(2, edges), censored=censored)
    rows = [Binned(times[group == at], bins=edges, censored=censored[group == at]) for at in (0, 1)]
    counts = exact_counts(rows[0], 1.2)
    apart = sum(row.log_likelihood(counts, {}).sum() for row in rows) + stats.binom.logpmf(group.sum(), 600, 0.6)
    assert grid.log_likelihood(np.stack([0.4 * counts, 0.6 * counts], axis=1), {}).sum() == pytest.approx(apart)
