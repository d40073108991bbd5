import numpy as np
import pytest
import scipy

from bayescal.numerics import sobol


@pytest.mark.parametrize(("size", "dimensions"), [(0, 2), (1, 1), (256, 3), (5000, 12), (300, 200), (4, 0)])
def test_the_points_are_scipys(size, dimensions):
    expected = scipy.stats.qmc.Sobol(dimensions, rng=2**62 + size).random_base2(13)[:size]
    assert np.array_equal(sobol.scrambled_sobol(size, dimensions, 2**62 + size), expected)


def test_scipy_serves_if_its_table_has_moved(monkeypatch, tmp_path):
    expected = sobol.scrambled_sobol(20, 3, 1)
    sobol._direction_numbers.cache_clear()
    monkeypatch.setattr(sobol, "_TABLE", tmp_path / "gone.npz")
    assert np.array_equal(sobol.scrambled_sobol(20, 3, 1), expected)
