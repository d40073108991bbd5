import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from bayescal import InputError
from bayescal.models.recurrence import GENERATING_VALUES, VARIANTS, recurrence, simulate

DATA = Path(__file__).parents[2] / "data"
PATIENTS = 200_000


def patients(variant, **changes):
    return simulate({**GENERATING_VALUES, **changes}, np.random.default_rng(0), PATIENTS, variant)


def test_sm_gives_the_known_summaries():
    found = patients("SM")
    assert found["systemic_share"] == pytest.approx(0.942, abs=0.0025)
    assert [(found["months"] < quartile).mean() for quartile in (74.4, 209.8, 440.4)] == pytest.approx(
        [0.25, 0.5, 0.75], abs=0.005
    )
    # The patients whom SM drops have larger primaries, so the mean of all, alpha / b, shows in SM2.
    assert patients("SM2")["cells"].mean() == pytest.approx(1.348e8, rel=4 / np.sqrt(PATIENTS))


@pytest.mark.parametrize("months", [10, 55, 120])
def test_sm2_agrees_with_quadrature_when_many_tumours_compete(months):
    alpha, b, a, lam = 0.31, 0.23e-8, 0.5e-8, 0.01

    def free_of_recurrence(quantile):
        surgery = np.log1p(-np.log1p(-quantile) * alpha / b) / alpha
        origins = np.linspace(0, surgery, 400), np.linspace(0, surgery + months, 1200)
        unfound = [
            np.exp(-b / alpha * np.expm1(alpha * np.maximum(np.subtract.outer([surgery, surgery + months], at), 0)))
            for at in origins
        ]
        rates = a * np.exp(alpha * origins[0]), lam
        return np.exp(-sum(map(lambda r, u, at: integrate.simpson(r * (u[0] - u[1]), x=at), rates, unfound, origins)))

    expected = np.mean([free_of_recurrence(quantile) for quantile in (np.arange(200) + 0.5) / 200])
    assert (patients("SM2", a=a, lam=lam)["months"] > months).mean() == pytest.approx(expected, abs=0.005)


def test_sm3_cures_those_with_no_secondary_tumour_at_surgery():
    alpha, b, a, lam = GENERATING_VALUES.values()
    clear = stats.expon.expect(lambda e: np.exp(-a / b * e) * (1 + e * alpha / b) ** (-lam / alpha))
    # A few more are cured, since a tumour found before the primary is not counted.
    assert np.isinf(patients("SM3", gamma=0.3)["months"]).mean() == pytest.approx(0.3 * clear, abs=0.006)
    assert np.array_equal(patients("SM3", gamma=0.0)["months"], patients("SM2")["months"])


def test_a_flood_of_metastases_fails_the_run():
    with pytest.raises(ValueError, match="Lower a"):
        simulate({**GENERATING_VALUES, "a": 1.0}, np.random.default_rng(0), 10, "SM2")


def test_the_bundled_patients_come_from_their_script():
    made = runpy.run_path(str(DATA / "make_recurrence.py"))["table"]()
    pd.testing.assert_frame_equal(pd.read_csv(DATA / "recurrence.csv"), made)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("sizes", [False, True])
def test_each_variant_prefers_its_generating_values(variant, sizes):
    problem = recurrence(variant, sizes=sizes)
    at_truth = problem.log_likelihood(GENERATING_VALUES, seed=1)
    assert at_truth > problem.log_likelihood({**GENERATING_VALUES, "lam": 0.006}, seed=1) + 20


def test_gamma_may_be_calibrated_in_sm3_alone():
    assert recurrence("SM3", gamma=(0, 1))._model.space.names == ("alpha", "b", "a", "lam", "gamma")
    with pytest.raises(InputError, match="cures nobody"):
        recurrence("SM2", gamma=0.3)
    with pytest.raises(InputError, match="Unknown variant"):
        recurrence("SM4")
