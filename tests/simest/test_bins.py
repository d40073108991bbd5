import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayescal import InputError
from bayescal.targets.binned import Binned
from bayescal.targets.binning import merge_sparse

SAMPLE = np.random.default_rng(0).exponential(2, 500)


def test_equal_count_bins_hold_equal_counts():
    target = Binned(SAMPLE, bins=20)
    assert target.observed.tolist() == [25] * 20
    assert np.histogram(SAMPLE, target.edges)[0].tolist() == [25] * 20


@pytest.mark.parametrize(("size", "bins"), [(500, 20), (64, 6), (7, 2)])
def test_default_bins_hold_ten_or_more(size, bins):
    assert Binned(SAMPLE[:size]).observed.shape == (bins,)


@given(st.lists(st.floats(-1e300, 1e300), min_size=12, max_size=80, unique=True), st.integers(2, 12))
def test_distinct_values_fill_bins_to_within_one(values, bins):
    counts = Binned(values, bins=bins).observed
    assert len(counts) == bins
    assert counts.sum() == len(values)
    assert np.ptp(counts) <= 1


@given(st.lists(st.integers(1, 60), min_size=2, max_size=25), st.integers(2, 12))
def test_ties_stay_together_and_leave_no_bin_empty(sizes, bins):
    values = np.repeat(np.arange(len(sizes)), sizes)
    bins = min(bins, len(values))
    target = Binned(values, bins=bins)
    assert len(target.observed) == min(bins, len(sizes))
    assert (target.observed > 0).all()
    assert (target.edges[1:-1] % 1 == 0.5).all()
    assert len(set(target.index)) == len(target.index)


@pytest.mark.parametrize("tie", [0.0, 99.0])
def test_a_large_tie_takes_one_bin_and_the_rest_share_the_others(tie):
    counts = Binned(np.append(SAMPLE[:90], np.full(400, tie)), bins=10).observed
    assert sorted(counts) == [10] * 9 + [400]


def test_edges_that_span_the_sample_count_as_numpy_does():
    edges = np.quantile(SAMPLE, [0, 0.1, 0.5, 0.8, 1])
    assert Binned(SAMPLE, bins=edges).observed.tolist() == np.histogram(SAMPLE, edges)[0].tolist()


def test_observations_beyond_the_edges_get_bins_of_their_own():
    target = Binned([0.5, 1, 1.5, 2, 7, np.nan], bins=[1, 2])
    assert target.observed.tolist() == [1, 2, 2]
    assert list(target.index) == ["< 1", "1 to 2", "≥ 2"]


def test_two_variables_are_binned_on_a_grid():
    table = pd.DataFrame({"size": SAMPLE[::-1], "months": SAMPLE})
    target = Binned(table, bins=(4, [0, 1, 3, np.inf]))
    assert np.array_equal(target.observed, np.histogram2d(table["size"], table["months"], target.edges)[0])
    assert target.observed.sum(axis=1).tolist() == [125] * 4
    assert [axis.name for axis in target.index] == ["size", "months"]


def test_the_key_of_stored_outputs_follows_the_bins_alone():
    key = Binned(SAMPLE, bins=[1, 2])._output_key()
    assert key == Binned(SAMPLE[:99], bins=[1, 2], empty="merge", weight=2)._output_key()
    assert key != Binned(SAMPLE, bins=[1, 2.0000001])._output_key()


def test_merging_pools_sparse_neighbours_and_leaves_full_bins():
    counts = np.array([[1000, 0, 4, 8, 1, 2, 500, 0], [5, 5, 5, 5, 5, 5, 5, 5.0]])
    assert merge_sparse(counts).tolist() == [[1000, 4, 4, 4, 1.5, 1.5, 500, 0.5], [5] * 8]


def test_merging_on_a_grid_joins_only_cells_that_touch():
    assert merge_sparse(np.array([[[900, 900, 4], [0, 900, 0.0]]])).tolist() == [[[900, 900, 2], [0.5, 900, 2]]]


@pytest.mark.parametrize("empty", ["half", "merge"])
@pytest.mark.parametrize("far", [-1e9, 1e9])
def test_a_simulation_that_misses_the_sample_fits_badly_but_finitely(empty, far):
    target = Binned(SAMPLE, bins=10, empty=empty)
    counts = np.stack([target._read_output("t", sample, None) for sample in (SAMPLE * 2, SAMPLE + far)])
    poor, hopeless = target.log_likelihood(counts, {}).sum(axis=1)
    assert -np.inf < hopeless < poor - 1000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sample": []}, "no observation"),
        ({"sample": [np.nan, np.nan]}, "no observation"),
        ({"sample": 3.0}, r"shape \(\)"),
        ({"sample": ["a", "b"]}, "cannot read sample"),
        ({"sample": {"a": [1, 2], "b": [1]}}, "cannot read sample"),
        ({"sample": np.ones((2, 50))}, r"shape \(2, 50\)"),
        ({"sample": [1, 2, np.inf]}, "censored="),
        ({"sample": [4, 4, 4]}, "one value 4"),
        ({"bins": 1}, "at least 2"),
        ({"bins": 2.5}, "whole number"),
        ({"bins": 501}, "only 500"),
        ({"bins": "auto"}, "increasing order"),
        ({"bins": [3, 2, 1]}, "increasing order"),
        ({"bins": [0, 1000]}, "one bin"),
        ({"sample": SAMPLE.reshape(-1, 2), "bins": [0, 1, 2]}, "Give a pair"),
        ({"empty": "merged"}, "Did you mean 'merge'"),
        ({"censored": [True]}, "each of the 500"),
        ({"censored": SAMPLE}, "True or False"),
        ({"censored": SAMPLE > 0}, "nor censored"),
        ({"sample": [1, 2, 3], "censored": [0, 0, 1], "bins": [0, 2, 4, 6]}, "follow-up ends"),
        ({"bins": 4, "index": ["a", "b"]}, "index has lengths"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Binned(**{"sample": SAMPLE, **arguments})


def test_a_large_sample_is_binned_as_numpy_does():
    edges = [-np.inf, -1, 0, 2, np.inf]
    simulated = np.append(np.random.default_rng(0).integers(-3, 4, 5000), [-np.inf, np.inf])
    counts = Binned([-2, -1, 0, 3], bins=edges)._read_output("x", simulated, None)
    assert counts.tolist() == np.histogram(simulated, edges)[0].tolist()
