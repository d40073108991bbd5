import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.transport import IDENTITY, fit_transport_map
from bayescal.numerics.mixtures import Mixture, fit_mixture, standard_normal_log_density
from bayescal.numerics.weights import normalised, resample

SIZE = 4000
EQUAL = np.full(SIZE, 1 / SIZE)


def bent_funnel():
    first, second, third = np.random.default_rng(0).standard_normal((3, SIZE))
    return np.column_stack([first, first**2 + 0.05 * second, np.exp(first) * third])


def test_a_transport_map_straightens_a_bend_and_a_funnel_and_can_be_undone():
    points = bent_funnel()
    transport = fit_transport_map(points, EQUAL)
    mapped = transport.forward(points)[0]
    assert np.abs(stats.kurtosis(points)[1:]).min() > 5
    assert np.abs(stats.kurtosis(mapped)).max() < 0.5
    assert transport.inverse(mapped) == pytest.approx(points)


def test_normal_points_are_left_alone():
    rng = np.random.default_rng(0)
    assert fit_transport_map(rng.standard_normal((SIZE, 6)) @ rng.standard_normal((6, 6)), EQUAL) is IDENTITY


def test_a_proposals_density_is_that_of_its_draws():
    points, rng = bent_funnel(), np.random.default_rng(1)
    transport = fit_transport_map(points, EQUAL)
    mixture = fit_mixture(transport.forward(points)[0], EQUAL, Mixture.standard(3), rng)
    proposal = Proposal(mixture, 0.3, transport)
    draws = proposal.draw(2**14, rng)
    first = draws[:, 0]
    standardised = np.column_stack([first, (draws[:, 1] - first**2) / 0.05, draws[:, 2] * np.exp(-first)])
    weights = np.exp(standard_normal_log_density(standardised) - np.log(0.05) - first - proposal.log_density(draws))
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / 2**7)


def test_a_fit_finds_weighted_modes():
    rng = np.random.default_rng(0)
    points = rng.uniform(-6, 6, (SIZE, 1))
    weights = 0.8 * stats.norm.pdf(points[:, 0], -3, 0.5) + 0.2 * stats.norm.pdf(points[:, 0], 3, 0.5)
    mixture = fit_mixture(points, weights / weights.sum(), Mixture.standard(1), rng)
    assert mixture.shares[mixture.means[:, 0] > 0].sum() == pytest.approx(0.2, abs=0.05)


@given(st.lists(st.floats(-20, 0) | st.just(-np.inf), min_size=1, max_size=30), st.integers(1, 200))
def test_resampling_gives_each_point_its_share_side_by_side(log_weights, size):
    log_weights = np.array([*log_weights, 0.0])
    picks = resample(log_weights, size, np.random.default_rng(0))
    assert np.all(np.abs(np.bincount(picks, minlength=len(log_weights)) - size * normalised(log_weights)) <= 1)
    assert np.count_nonzero(np.diff(picks)) == len(set(picks)) - 1
