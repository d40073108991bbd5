"""The beta-binomial, the Dirichlet-multinomial, Student's t and the normal with a discrepancy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bayescal as bc
from bayescal.results.target_fit import residuals
from bayescal.targets import BetaBinomial, Binomial, DirichletMultinomial, Multinomial, Normal, StudentT


@given(st.integers(1, 3000), st.floats(0, 1), st.floats(0.002, 0.998), st.floats(-0.5, 5))
def test_the_beta_binomial_and_its_residual_are_scipys(n, share, risk, exponent):
    count, concentration = round(share * n), 10**exponent
    law = stats.betabinom(n, risk * concentration, (1 - risk) * concentration)
    target, predicted = BetaBinomial(count, n, concentration), np.array([risk])
    assert target.log_likelihood(predicted, {})[0] == pytest.approx(law.logpmf(count), rel=1e-7, abs=1e-7)
    assert np.ravel(target.moments(predicted, {})) == pytest.approx(law.stats())
    chances = law.pmf(np.arange(n + 1))
    below, above = (side.sum() + chances[count] / 2 for side in (chances[:count], chances[count + 1 :]))
    exact = special.ndtri(below) if below < above else -special.ndtri(above)
    assert np.clip(residuals(target, predicted, {}), -6, 6) == pytest.approx(np.clip(exact, -6, 6), abs=0.03)


def test_the_dirichlet_multinomial_is_scipys_with_missing_cells_and_outputs_on_any_scale():
    target = DirichletMultinomial([[5, 0, 9], [3, np.nan, 1], [0, 0, 0]], [[7.0], [0.5], [2.0]])
    cells = target.log_likelihood(np.array([[[2.0, 3, 5], [1, 9, 3], [1, 1, 1]]]), {})[0]
    exact = [
        stats.dirichlet_multinomial.logpmf([5, 0, 9], [1.4, 2.1, 3.5], 14),
        stats.dirichlet_multinomial.logpmf([3, 1], [0.125, 0.375], 4),
        0,
    ]
    assert np.where(target._present, cells, 0).sum(axis=1) == pytest.approx(exact)


def test_the_continuous_families_are_scipys():
    y, predicted = np.array([1.0, 30.0]), np.array([[1.5, 2.0]])
    heavy = StudentT(y, "s", [1, 4])
    assert heavy.log_likelihood(predicted, {"s": np.array([2.0])}) == pytest.approx(
        stats.t.logpdf(y, [1, 4], predicted, 2)
    )
    assert residuals(heavy, predicted, {"s": np.array([2.0])}) == pytest.approx(
        special.ndtri(stats.t.cdf(y, [1, 4], predicted[0], 2))
    )
    assert Normal(y, 3, discrepancy=[4, 0]).log_likelihood(predicted, {}) == pytest.approx(
        stats.norm.logpdf(y, predicted, [5, 3])
    )


@pytest.mark.parametrize(
    ("wide", "plain"),
    [
        (BetaBinomial([3, 0], 20, 1e13), Binomial([3, 0], 20)),
        (DirichletMultinomial([3, 0], 1e13), Multinomial([3, 0])),
        (StudentT([3, 0], 2, 1e13), Normal([3, 0], 2)),
    ],
)
def test_each_has_its_plain_family_as_a_limit_and_treats_round_off_alike(wide, plain):
    predicted = np.array([[0.2, 0.1], [0.2, -1e-10], [0.2, 0], [0, 0.1], [0.2, -0.1]])
    assert wide.log_likelihood(predicted, {}).sum(axis=1) == pytest.approx(
        plain.log_likelihood(predicted, {}).sum(axis=1)
    )


@pytest.mark.parametrize(
    "target",
    [
        BetaBinomial([3, 0, 9], 40, "k"),
        DirichletMultinomial([3, 0, 9], "k"),
        StudentT([3, 0, 9], 2, "k"),
        Normal([3, 0, 9], 2, discrepancy="k"),
    ],
)
def test_replicates_have_the_moments(target):
    predicted, params = np.tile([0.2, 0.0, 0.8], (40_000, 1)), {"k": np.full(40_000, 9.0)}
    replicates = target.replicate(predicted, params, np.random.default_rng(1))
    mean, variance = (each[0] for each in target.moments(predicted, params))
    assert (np.abs(replicates.mean(axis=0) - mean) <= 4 * np.sqrt(variance / 40_000)).all()
    assert replicates.var(axis=0) == pytest.approx(variance, rel=0.04)


@pytest.mark.parametrize("objective", ["likelihood", "chi2", "wsse"])
def test_point_methods_widen_their_intervals_by_the_design_effect(objective):
    for target, simulator in [
        (BetaBinomial([300] * 8, 1000, 99), lambda p: {"y": [p["a"]] * 8}),
        (DirichletMultinomial([[300, 700]] * 8, 99), lambda p: {"y": [[p["a"], 1 - p["a"]]] * 8}),
    ]:
        result = bc.calibrate(
            bc.Problem(simulator, {"a": (0.1, 0.6)}, {"y": target}), "bfgs", objective=objective, seed=1
        )
        assert float(result["posterior"]["a"].std()) == pytest.approx(np.sqrt(0.21 / 8000 * 10.99), rel=0.08)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: BetaBinomial(3, 10, 0), "concentration = 0"),
        (lambda: DirichletMultinomial([3, 4], [1, 2]), "one value for all of a sample"),
        (lambda: StudentT(3, 1, np.inf), "use a Normal"),
        (lambda: Normal(3, 1, discrepancy=-1), "discrepancy = -1"),
        (lambda: bc.Problem(dict, {"a": (-1, 1)}, {"y": Normal(3, 1, discrepancy="a")}), "reaches below 0"),
        (
            lambda: bc.calibrate(bc.Problem(dict, {"y": (0, 1)}, {"y": StudentT(1, 1, 2)}), "bfgs", objective="chi2"),
            "no variance",
        ),
    ],
)
def test_bad_settings_are_refused(make, words):
    with pytest.raises(bc.InputError, match=words):
        make()


def test_a_labelled_concentration_is_matched_to_the_samples():
    counts = pd.DataFrame([[1, 2, 3], [4, 5, 6]], ["men", "women"], ["I", "II", "III"])
    target = DirichletMultinomial(counts, pd.Series({"women": 9.0, "men": 2.0}))
    assert target.concentration[:, 0].tolist() == [2, 9]


@pytest.mark.parametrize(
    ("text", "options", "family", "settings"),
    [
        ("age,count,n\n50,3,40\n60,9,40", {"concentration": "k"}, "beta-binomial", {"concentration": "k"}),
        (
            "age,count,n,concentration\n50,3,40,5\n60,9,40,6",
            {"family": "beta-binomial"},
            "beta-binomial",
            {"concentration": [5, 6]},
        ),
        (
            "age,count,family,concentration\n50,3,dirichlet-multinomial,k\n60,9,,k",
            {},
            "dirichlet-multinomial",
            {"concentration": "k"},
        ),
        ("age,value,se\n50,3,1\n60,9,2", {"df": 4}, "student-t", {"df": [4, 4], "scale": [1, 2]}),
        ("age,value,scale,df\n50,3,1,3\n60,9,2,5", {"family": "t"}, "student-t", {"df": [3, 5], "scale": [1, 2]}),
        ("age,value\n50,3\n60,9", {"family": "student-t", "scale": "s", "df": "v"}, "student-t", {"scale": "s"}),
        ("age,value,se\n50,3,1\n60,9,2", {"discrepancy": "10%"}, "normal", {"discrepancy": [0.3, 0.9]}),
        ("age,value,se,discrepancy\n50,3,1,d\n60,9,2,d", {"family": "normal"}, "normal", {"discrepancy": "d"}),
        ("age,count,exposure\n50,3,40\n60,9,40", {"dispersion": "k"}, "negative-binomial", {"dispersion": "k"}),
    ],
)
def test_files_give_each_family(tmp_path, text, options, family, settings):
    (tmp_path / "y.csv").write_text(text, "utf-8")
    target = bc.read_targets(tmp_path / "y.csv", **options)["y"]
    assert (target._family, target.observed.tolist(), target.index.tolist()) == (family, [3, 9], [50, 60])
    for name, value in settings.items():
        assert getattr(target, name) == (value if isinstance(value, str) else pytest.approx(value))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"family": "beta-binomial"}, "concentration=50"), ({"df": 4}, "takes a df"), ({"concentration": -1}, "above 0")],
)
def test_a_files_setting_is_never_guessed_or_dropped(tmp_path, options, words):
    (tmp_path / "y.csv").write_text("age,count,n\n50,3,40\n60,9,40", "utf-8")
    with pytest.raises(bc.InputError, match=words):
        bc.read_targets(tmp_path / "y.csv", **options)
