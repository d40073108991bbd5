import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_limits

import bayescal as bc
from bayescal import laws
from bayescal.methods.reweighting.engine import Engine, added, merged
from bayescal.numerics.differences import derivatives, stencil
from bayescal.simulators import microsimulation
from tests.microsimulation.cases import LAWS

CUTS = np.array([0.3, 0.7, 1.4])
CENTRE, STEPS = np.array([1.0, 1.1]), np.full(2, 1e-3)


def simulated(laws_at, lives, references, n=32_768, seed=0):
    """A pool, with functions of rows of (a, b) for the laws."""
    engine = Engine(bc.Microsimulation(laws_at, lives), [laws_at(0.7, 1.4), laws_at(1.3, 0.8)])
    return engine.simulate([laws_at(*row) for row in references], n, np.random.default_rng(seed), 8)


def assert_within_error(replicates, exact, floor):
    error = np.std(replicates, axis=0, ddof=1) / np.sqrt(len(replicates))
    # Student's t with 7 degrees of freedom passes 7 once in 5,000 times.
    assert (np.abs(np.mean(replicates, axis=0) - exact) <= 7 * error + floor).all()
    assert error.max() < 0.02


@pytest.mark.parametrize("name", LAWS)
def test_gradients_and_hessians_match_finite_differences_of_the_exact_law(name):
    def laws_at(a, b):
        return {"x": LAWS[name](a, b)[0]}

    pool = simulated(laws_at, lambda draw: {"below": draw("x")[:, None] <= CUTS}, [(0.95, 1.15)])
    points = CENTRE + stencil(2) * STEPS
    exact = np.array([LAWS[name](*point)[1].cdf(CUTS) for point in points]).T
    means = np.array([totals.means[:, :-1].T for totals in pool.by_replicate([laws_at(*point) for point in points])])
    assert_within_error(means[..., 0], exact[:, 0], 1e-4)
    for found, wanted in zip(derivatives(means, STEPS), derivatives(exact, STEPS), strict=True):
        assert_within_error(found, wanted, 1e-3)


@pytest.mark.parametrize("name", LAWS)
def test_a_lifes_weight_is_the_ratio_of_the_densities_of_the_draws_that_it_made(name):
    made = []

    def lives(draw):
        for where in (None, np.arange(draw.n) % 3 == 0):
            made.append((draw("x", where=where), True if where is None else where))
        return {"position": np.arange(draw.n)}

    def log_density(a, b):
        twin = LAWS[name](a, b)[1]
        return sum(np.where(where, (twin.logpmf if hasattr(twin, "pmf") else twin.logpdf)(x), 0) for x, where in made)

    pool = simulated(lambda a, b: {"x": LAWS[name](a, b)[0]}, lives, [(1, 1)], n=64)
    weights, totals = np.exp(log_density(0.8, 1.2) - log_density(1, 1)), pool.totals([{"x": LAWS[name](0.8, 1.2)[0]}])
    assert totals.means[0, 0] == pytest.approx(np.average(np.arange(64), weights=weights))
    assert totals.log_weight[0] == pytest.approx(np.log(weights.sum()))
    assert totals.effective_lives[0] == pytest.approx(weights.sum() ** 2 / (weights @ weights))


def mixed_laws(a, b):
    return {
        "yearly": laws.Bernoulli(0.02 * a * np.linspace(0, 2, 20)),
        "aged": lambda age: laws.Bernoulli(b * age / 400),
        "frail": lambda frailty: laws.Exponential(a * frailty),
        "own": stats.expon(scale=[b, 2 * b]),
    }


def mixed_lives(draw):
    group, hit, aged = np.arange(draw.n) % 2, np.zeros(draw.n, bool), np.zeros(draw.n, bool)
    for year in range(20):
        hit |= draw("yearly", index=year, where=~hit)
    for year in range(3):
        aged |= draw("aged", given={"age": 40 + 20 * group + year}, where=~aged)
    frail = draw("frail", given={"frailty": draw.rng.exponential(size=draw.n)})
    return {"events": np.column_stack([hit, aged, frail > 1, draw("own", index=group) > 1])}


def mixed_exact(a, b):
    spared = np.prod(1 - b * (np.array([[40], [60]]) + np.arange(3)) / 400, axis=1).mean()
    hit = 1 - np.prod(1 - 0.02 * a * np.linspace(0, 2, 20))
    return [hit, 1 - spared, 1 / (1 + a), np.exp(-1 / np.array([b, 2 * b])).mean()]


def test_groups_covariates_and_repeats_reweight_across_joined_samples(monkeypatch):
    monkeypatch.setattr(microsimulation, "_MOST_AT_ONCE", 9000)
    monkeypatch.setattr("bayescal.methods.reweighting.engine._MOST_DENSE", 0)
    engine = Engine(bc.Microsimulation(mixed_laws, mixed_lives), [mixed_laws(0.5, 2), mixed_laws(2, 0.5)])
    rng, target = np.random.default_rng(1), [mixed_laws(1.3, 0.8)]
    pool = engine.simulate([mixed_laws(0.7, 1.5), mixed_laws(2, 0.6)], 16_000, rng, 8)
    pool = pool.joined(engine.simulate([mixed_laws(1, 1)], 4000, rng, 8))
    totals = pool.by_replicate(target)
    assert_within_error([each.means[0, :-1] for each in totals], mixed_exact(1.3, 0.8), 0)
    assert np.exp(added(totals).log_weight[0]) == pytest.approx(20_000, rel=0.02)


def test_weights_that_have_lost_the_typical_lives_give_no_support():
    def laws_at(a, b):
        return {"x": laws.Normal(a, b)}

    pool = simulated(laws_at, lambda draw: {"x": draw("x")}, [(0, 1)], n=4096)
    totals = pool.totals([laws_at(0.5, 1), laws_at(0, 1000)])
    assert pool.support(totals) == pytest.approx([4096 * np.exp(-0.25), 0], rel=0.02)


@pytest.mark.parametrize("name", ["Gamma", "Weibull", "Poisson"])
def test_merged_lives_are_few_and_give_nearly_the_same_means(name):
    def laws_at(a, b):
        return {"x": LAWS[name](a, b)[0]}

    pool = simulated(laws_at, lambda draw: {"below": draw("x")[:, None] <= CUTS}, [(1, 1), (1.1, 0.9)])
    sets = [laws_at(*row) for row in 1 + 0.05 * np.random.default_rng(0).standard_normal((24, 2))]
    few = merged(pool, sets[0], sets[1:12], 2)
    assert len(few.blocks[0]) < pool.size / 20
    whole, quick = pool.totals(sets), few.totals(sets)
    np.testing.assert_allclose(quick.means[0], whole.means[0], atol=1e-12)
    # Half the standard error that so many independent lives have in any case.
    np.testing.assert_allclose(quick.means, whole.means, atol=0.25 / np.sqrt(pool.size))
    np.testing.assert_allclose(quick.effective_lives, whole.effective_lives, rtol=0.01)


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr("bayescal.methods.reweighting.engine._WORTH_THREADS", 0)
    pool = simulated(lambda a, b: {"x": laws.Normal(a, b)}, lambda draw: {"x": draw("x")}, [(1, 1)])
    sets, found = [{"x": laws.Normal(a, 1)} for a in np.linspace(0.5, 1.5, 70)], []
    for threads in (1, 2):
        with threadpool_limits(threads):
            found.append(pool.totals(sets).means)
    np.testing.assert_array_equal(*found)


def test_groups_by_position_are_not_tied_to_the_sobol_points():
    def lives(draw):
        return {"x": 4 * draw("x")[:, None] * (np.arange(draw.n)[:, None] % 4 == np.arange(4))}

    pool = simulated(lambda a, b: {"x": laws.Uniform(0, 1)}, lives, [(1, 1)])
    np.testing.assert_allclose(pool.totals(pool.references).means[0, :-1], 0.5, atol=4 * 0.29 / np.sqrt(8192))
