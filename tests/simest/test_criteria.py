"""Tables 1 and 2 and the worked example are those of Thompson, Atkinson and Brown (1986), corrected."""

import numpy as np
import pytest

from bayescal import InputError
from bayescal.targets.binned import Binned

# The paper prints 3.14 for 20 bins and a ratio of 10.
TABLE_1 = {
    5: [2.13, 1.52, 0.83, 0.65],
    10: [2.90, 2.00, 1.03, 0.79],
    20: [3.68, 2.49, 1.23, 0.93],
    100: [5.48, 3.63, 1.70, 1.26],
}
TABLE_2 = np.array([[12, 8, 10, 12, 8, 9, 11, 7, 12, 11], [9, 11, 5, 8, 9, 5, 15, 11, 12, 15]])


def sample_of(counts):
    return np.repeat(np.arange(len(counts)), counts)


def equal_bins(bins):
    # Merging leaves these samples' shares as they are, whereas the added half would shift them.
    return Binned(sample_of([20] * bins), bins=bins, empty="merge")


@pytest.mark.parametrize("bins", TABLE_1)
def test_the_worst_signal_to_noise_ratios_of_table_1(bins):
    ratios = []
    for most_to_least in (5, 10, 50, 100):
        # Half of the bins are full and half sparse. Five cannot be halved, but doubling them only adds ln 2.
        even = bins * (1 + bins % 2)
        found = equal_bins(even).criterion(sample_of([1, most_to_least] * (even // 2)), "s2")
        signal = 1 - even * np.log(even / bins) / abs(found.value)
        ratios.append(signal * found.signal_to_noise / np.sqrt(found.n))
    # To one unit in the last digit, since the paper prints 2.007 as 2.00.
    assert ratios == pytest.approx(TABLE_1[bins], abs=0.01)


def test_the_worked_example():
    first, second = (equal_bins(10).criterion(sample_of(counts), "s2") for counts in TABLE_2 * [[9], [25]])
    assert (first.n, second.n) == (900, 2500)
    # For the second set the paper prints -26.6579 and 14.304.
    assert (first.value, second.value) == pytest.approx((-23.1966, -23.6621), abs=1e-4)
    assert (900 * first.variance, 2500 * second.variance) == pytest.approx((3.5786, 14.5707), abs=1e-4)
    assert first.value - second.value > 2 * np.sqrt(first.variance + second.variance)


def test_s1_and_s3_by_hand():
    target, simulated = Binned(sample_of([10, 30, 60]), bins=3, empty="merge"), sample_of([200, 300, 500])
    s1, s3 = target.criterion(simulated), target.criterion(simulated, "s3")
    assert s1.value == pytest.approx(10 * np.log(0.2) + 30 * np.log(0.3) + 60 * np.log(0.5))
    assert s1.variance == pytest.approx((10**2 / 0.2 + 30**2 / 0.3 + 60**2 / 0.5 - 100**2) / 1000)
    assert s3.value == pytest.approx(0.1**2 / 0.1 + 0.1**2 / 0.6)


def test_s1_gives_a_censored_time_the_share_that_outlasts_it():
    target = Binned([0.5, 1, 1, 1.5, 2.5], bins=[1, 2], censored=[0, 1, 1, 0, 0], empty="merge")
    assert target.criterion(sample_of([2, 3, 5])).value == pytest.approx(np.log(0.2 * 0.8**2 * 0.3 * 0.5))


@pytest.mark.parametrize("name", ["s1", "s2", "s3"])
@pytest.mark.parametrize("censoring", [False, True])
def test_the_variance_is_that_of_repeated_simulations(name, censoring):
    rng = np.random.default_rng(0)
    times, ends = rng.exponential(1, 400), rng.exponential(5 if censoring else 1e9, 400)
    target = Binned(np.minimum(times, ends), bins=8, censored=ends < times)
    found = [target.criterion(rng.exponential(1.6, 3000), name) for _ in range(400)]
    claimed = np.mean([each.variance for each in found])
    assert np.var([each.value for each in found]) == pytest.approx(claimed, rel=4 * np.sqrt(2 / 400))


@pytest.mark.parametrize("name", ["s1", "s2", "s3"])
def test_weights_leave_the_best_shares_where_they_are(name):
    target = Binned(sample_of([20] * 3), bins=3, weight=[1, 5, 2])
    counts = 1000.0 + np.array([[0, 0, 0], [-30, 30, 0], [30, -30, 0], [0, 30, -30], [-30, 0, 30]])
    assert target._criterion(name, counts, {}).argmin() == 0


@pytest.mark.parametrize(
    ("simulated", "name", "message"),
    [([1, 2], "s2", "from 10 to 60"), ([1, 2], "S1", "Did you mean 's1'"), ([], "s1", "empty or holds NaN")],
)
def test_a_criterion_that_would_mislead_is_refused(simulated, name, message):
    with pytest.raises(InputError, match=message):
        Binned(sample_of([10, 30, 60]), bins=3).criterion(simulated, name)
