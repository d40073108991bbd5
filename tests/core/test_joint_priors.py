"""Truncated, discrete and joint priors, against answers in closed form or by summation."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import bayescal as bc
from bayescal.priors.marginals import recorded_summaries
from bayescal.priors.space import ParameterSpace
from bayescal.results.tables import estimates_table
from bayescal.results.view import ResultView

SHARES = ("a", "b", "c")
COV = np.array([[1, 0.8], [0.8, 2]])


def space_of(priors):
    return ParameterSpace(priors, None, False)


def stacked(names):
    return lambda p: {"y": np.stack([p[name] for name in names], axis=-1)}


def shares_problem(alpha=(2, 5, 3), simulator=None, **keywords):
    priors, targets = {SHARES: bc.priors.dirichlet(alpha)}, {"y": bc.targets.Multinomial([30, 10, 50])}
    return bc.Problem(simulator or stacked(SHARES), priors, targets, **{"vectorized": True, **keywords})


def whole_problem(simulator=None, **keywords):
    priors = {"k": stats.poisson(6), "r": bc.priors.normal(mean=1, sd=1, lower=0)}
    simulator = simulator or (lambda p: {"y": np.stack([p["k"] * p["r"], p["r"]], axis=-1)})
    targets = {"y": bc.targets.Normal([8, 1], sd=[0.5, 0.15])}
    return bc.Problem(simulator, priors, targets, **{"vectorized": True, **keywords})


def assert_matches(result, names, means, sds):
    """Within four Monte Carlo errors of 1,000 effective draws."""
    posterior = result["posterior"]
    assert posterior.attrs["converged"] and not posterior.attrs["warnings"]
    draws = np.column_stack([posterior[name].values.ravel() for name in names])
    assert np.abs((draws.mean(axis=0) - means) / sds).max() < 4 / np.sqrt(1000)
    assert np.abs(draws.std(axis=0) / sds - 1).max() < 4 / np.sqrt(1500)
    return draws


def skewed_draws(size=2000):
    rng = np.random.default_rng(1)
    common = rng.standard_normal(size)
    share = stats.beta(1, 5).ppf(stats.norm.cdf(0.8 * common + 0.6 * rng.standard_normal(size)))
    return pd.DataFrame({"u": np.exp(common / 2), "v": share, "w": rng.uniform(2, 5, size)})


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (bc.priors.lognormal(meanlog=6.9, sdlog=0.2), stats.lognorm(0.2, scale=np.exp(6.9))),
        (bc.priors.beta(shape1=2, shape2=8), stats.beta(2, 8)),
        (bc.priors.gamma(shape=2, rate=4), stats.gamma(2, scale=0.25)),
        (bc.priors.gamma(shape=2, scale=4), stats.gamma(2, scale=4)),
        (bc.priors.normal(mean=0.5, sd=0.1, lower=0.4, upper=0.8), stats.truncnorm(-1, 3, 0.5, 0.1)),
        (bc.priors.normal(mean=0, sd=1, lower=12), stats.truncnorm(12, np.inf)),
        (bc.priors.gamma(shape=1, rate=1, upper=2), stats.truncexpon(2)),
    ],
)
def test_r_arguments_and_bounds_give_the_law(prior, law):
    prior, shares = pickle.loads(pickle.dumps(prior)), [1e-6, 0.3, 0.9, 1 - 1e-6]
    assert prior.ppf(shares) == pytest.approx(law.ppf(shares), rel=1e-8)
    assert prior.logpdf(law.ppf(shares)) == pytest.approx(law.logpdf(law.ppf(shares)), abs=1e-8)
    assert (prior.mean(), prior.std()) == pytest.approx((law.mean(), law.std()), rel=1e-6)


@pytest.mark.parametrize("method", ["amis", "imis", "mh"])
def test_dirichlet_with_multinomial_counts_is_conjugate(method):
    exact = stats.dirichlet([32, 15, 53])
    result = bc.calibrate(shares_problem(), method, seed=1)
    draws = assert_matches(result, SHARES, exact.mean(), np.sqrt(exact.var()))
    assert np.abs(draws.sum(axis=1) - 1).max() < 1e-15
    if method == "amis":
        evidence = stats.dirichlet_multinomial([2, 5, 3], 90).logpmf([30, 10, 50])
        assert result["posterior"].attrs["log_evidence"] == pytest.approx(evidence, abs=0.1)


def test_an_optimiser_finds_the_observed_shares_and_their_covariance():
    result = bc.calibrate(shares_problem(), "bfgs", seed=1)
    observed = np.array([30, 10, 50]) / 90
    assert not result["posterior"].attrs["warnings"]
    assert [float(result["point_estimate"][name].squeeze()) for name in SHARES] == pytest.approx(observed, abs=1e-4)
    exact = (np.diag(observed) - np.outer(observed, observed)) / 90
    assert result["history"]["covariance"].values == pytest.approx(exact, rel=0.02)
    assert bc.confidence_region(result).contains({"a": 0.33, "c": 0.55})


def test_shares_that_the_data_ignore_are_no_ridge():
    priors = {SHARES: bc.priors.dirichlet([30, 30, 1]), "x": (0, 1)}
    problem = bc.Problem(lambda p: {"y": p["x"]}, priors, {"y": bc.targets.Normal(0.5, sd=0.05)}, vectorized=True)
    assert not bc.calibrate(problem, seed=1)["posterior"].attrs["warnings"]


def test_a_multivariate_normal_with_a_linear_model_is_conjugate():
    design, observed = np.array([[1.0, 0], [1, 2], [1, -1]]), np.array([0.5, 3, -0.4])
    problem = bc.Problem(
        lambda p: {"y": stacked("uv")(p)["y"] @ design.T},
        {("u", "v"): bc.priors.multivariate_normal(mean=[0, 1], cov=COV)},
        {"y": bc.targets.Normal(observed, sd=1)},
        vectorized=True,
    )
    cov = np.linalg.inv(np.linalg.inv(COV) + design.T @ design)
    mean = cov @ (np.linalg.solve(COV, [0, 1]) + design.T @ observed)
    assert_matches(bc.calibrate(problem, seed=1), "uv", mean, np.sqrt(np.diag(cov)))


def test_a_random_walk_on_40_rates_takes_few_runs():
    steps = np.arange(40)
    names, prior_cov = tuple(f"r{step}" for step in steps), 0.25 + 0.01 * np.minimum.outer(steps, steps)
    observed = np.random.default_rng(1).multivariate_normal(np.full(40, -5), prior_cov + 0.04 * np.eye(40))
    problem = bc.Problem(
        lambda p: {"y": np.exp(stacked(names)(p)["y"])},
        {names: bc.priors.multivariate_normal(mean=-5, cov=prior_cov)},
        {"y": bc.targets.LogNormal(np.exp(observed), sdlog=0.2)},
        vectorized=True,
    )
    cov, result = np.linalg.inv(np.linalg.inv(prior_cov) + np.eye(40) / 0.04), bc.calibrate(problem, seed=1)
    assert_matches(result, names, -5 + cov @ (observed + 5) / 0.04, np.sqrt(np.diag(cov)))
    assert result["posterior"].attrs["simulator_runs"] <= 4000


def test_a_truncated_normal_is_conjugate():
    priors, targets = {"x": bc.priors.normal(mean=0, sd=1, lower=-0.5, upper=2)}, {"y": bc.targets.Normal(1, sd=1)}
    sd = np.sqrt(0.5)
    exact = stats.truncnorm(-1 / sd, 1.5 / sd, 0.5, sd)
    result = bc.calibrate(bc.Problem(lambda p: {"y": p["x"]}, priors, targets, vectorized=True), seed=1)
    assert_matches(result, "x", exact.mean(), exact.std())


@pytest.mark.parametrize("method", ["amis", "sir"])
def test_a_whole_number_matches_summation(method):
    k, r = np.meshgrid(np.arange(40), np.linspace(0, 3, 1500))
    weights = stats.poisson(6).pmf(k) * stats.norm.pdf([r - 1, (k * r - 8) / 0.5, (r - 1) / 0.15]).prod(axis=0)
    means = np.array([np.average(each, weights=weights) for each in (k, r)])
    sds = np.sqrt([np.average(each**2, weights=weights) for each in (k, r)] - means**2)
    result = bc.calibrate(whole_problem(), method, seed=1)
    assert (assert_matches(result, "kr", means, sds)[:, 0] % 1 == 0).all()
    assert "." not in "".join(estimates_table({"": ResultView(result)}).rows[0])


@pytest.mark.parametrize(("method", "options"), [("bfgs", {}), ("emulator", {}), ("imis", {"classic": True})])
def test_a_method_that_needs_slopes_refuses_whole_numbers_before_any_run(method, options):
    calls = []
    with pytest.raises(bc.InputError, match=r"'k' is on whole numbers\. Use 'amis'"):
        bc.calibrate(whole_problem(calls.append), method, **options)
    assert not calls


def test_chains_converge_where_the_data_leave_a_whole_number_one_value():
    problem = bc.Problem(lambda p: {"y": p["k"]}, {"k": stats.poisson(5)}, {"y": bc.targets.Normal(7, sd=0.05)})
    posterior = bc.calibrate(problem, "mh", seed=1)["posterior"]
    assert posterior.attrs["converged"] and (posterior["k"] == 7).all()


def test_the_simulator_gets_integers_and_every_share():
    problem = whole_problem(lambda p: {"y": [len(range(p["k"])), 1]}, vectorized=False)
    assert problem.log_likelihood({"k": 8, "r": 1}) == pytest.approx(-np.log(2 * np.pi * 0.5 * 0.15))
    exact = stats.multinomial(90, [0.3, 0.1, 0.6]).logpmf([30, 10, 50])
    for params in ([0.3, 0.1, 0.6], {"a": 0.3, "b": 0.1}):
        assert shares_problem(vectorized=False).log_likelihood(params) == pytest.approx(exact)


def test_a_store_resumes_shares_and_is_not_misread_under_another_prior(tmp_path):
    calls = []

    def calibrated(alpha):
        simulator = stacked(SHARES)
        problem = shares_problem(alpha, lambda p: calls.append(1) or simulator(p), vectorized=False)
        with warnings.catch_warnings(action="ignore"):
            return bc.calibrate(problem, "sir", seed=1, max_runs=200, store=tmp_path / "runs.db")

    first, made = calibrated((2, 5, 3)), len(calls)
    assert (calibrated((2, 5, 3))["posterior"]["b"] == first["posterior"]["b"]).all() and len(calls) < made + 20
    runs = calibrated((2, 3, 5))["evaluations"]
    exact = [stats.multinomial(90, row).logpmf([30, 10, 50]) for row in np.transpose([runs[name] for name in SHARES])]
    assert runs["log_likelihood"].values == pytest.approx(np.array(exact))
    loaded = bc.load(bc.save(first, tmp_path / "result.nc"))
    page = bc.report(loaded, tmp_path / "report.html").read_text("utf-8")
    assert "dirichlet(alpha=[2, 5, 3]) for a, b, c" in page


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.5, 200), min_size=2, max_size=6))
def test_the_dirichlets_map_has_its_density_and_an_inverse(alpha):
    space = space_of({tuple("abcdef"[: len(alpha)]): bc.priors.dirichlet(alpha)})
    scores = np.random.default_rng(0).standard_normal((20, space.size))
    x = space.from_scores(scores)
    assert space.to_scores(x) == pytest.approx(scores, abs=1e-6)
    assert space.log_prior(x) == pytest.approx(stats.dirichlet(alpha).logpdf(space.completed(x).T))


def test_the_joint_maps_agree_with_their_densities_and_slopes():
    bent = skewed_draws().assign(w=lambda table: table.w + np.log(table.u) ** 2)
    with warnings.catch_warnings(action="ignore"):
        priors = {
            SHARES: bc.priors.dirichlet([0.7, 5, 3]),
            ("w", "u", "v"): bc.priors.from_draws(bent),
            "x": (0, 2),
            ("m", "n"): bc.priors.multivariate_normal(mean=[0, 1], cov=COV),
        }
        space = space_of(priors)
    point, direction = np.random.default_rng(0).standard_normal((2, 1, space.size))
    above, below = (point + sign * 1e-6 * np.eye(space.size) for sign in (1, -1))
    x, jacobian = space.from_scores(point), (space.from_scores(above) - space.from_scores(below)) / 2e-6
    assert list(space.log_priors(x)) == list(priors)
    assert space.log_prior(x)[0] == pytest.approx(stats.norm.logpdf(point).sum() - np.linalg.slogdet(jacobian)[1])
    own, pull_back = space.own_scores(point)
    assert space.smooth_values(own) == pytest.approx(x, rel=1e-6)
    slopes = (space.own_scores(above)[0] - space.own_scores(below)[0]) / 2e-6
    assert pull_back(direction)[0] == pytest.approx(slopes @ direction[0], abs=1e-6)


def test_labels_are_matched_by_name():
    cov = pd.DataFrame(COV, index=["u", "v"], columns=["u", "v"]).loc[["v", "u"]]
    space = space_of({("v", "u"): bc.priors.multivariate_normal(mean={"u": 0, "v": 1}, cov=cov)})
    assert space.log_prior(np.array([[2.0, 0.5]]))[0] == pytest.approx(
        stats.multivariate_normal([0, 1], COV).logpdf([0.5, 2])
    )
    assert space_of({("a", "b"): bc.priors.dirichlet({"b": 1, "a": 3})}).summaries()["a"].mean == 0.75


def test_from_draws_keeps_correlations_skew_and_bounds():
    table = skewed_draws()
    space = space_of({("u", "v", "w"): bc.priors.from_draws(table)})
    fresh = pd.DataFrame(space.sample_prior(20_000, np.random.default_rng(0)), columns=space.names)
    assert np.abs(fresh.corr("spearman") - table.corr("spearman")).max().max() < 0.05
    assert max(stats.ks_2samp(fresh[name], table[name]).statistic for name in table) < 1.63 / np.sqrt(2000)
    assert (space.low >= [0, 0, 2]).all() and (space.high[1:] <= [1, 5]).all()
    margin = space.margins_of(["v"])
    assert integrate.quad(lambda v: np.exp(margin.log_prior(np.array([[v]]))[0]), 0, 1, epsabs=1e-4)[
        0
    ] == pytest.approx(1, abs=1e-3)


def test_from_draws_keeps_shares_that_sum_to_one():
    table = pd.DataFrame(np.random.default_rng(0).dirichlet([20, 30, 50], 1000).round(6), columns=SHARES)
    space = space_of({SHARES: bc.priors.from_draws(table)})
    fresh = space.completed(space.sample_prior(4000, np.random.default_rng(0)))
    assert fresh.sum(axis=1) == pytest.approx(1) and fresh.std(axis=0) == pytest.approx(table.std(), rel=0.06)


def test_from_draws_warns_of_separate_modes_and_the_result_keeps_the_warning():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.choice([-3, 3], (1000, 1)) + 0.5 * rng.standard_normal((1000, 2)), columns=["u", "v"])
    with pytest.warns(bc.CalibrationWarning, match="prior-from-draws: .*cannot represent"):
        prior = bc.priors.from_draws(table)
    problem = bc.Problem(stacked("uv"), {("u", "v"): prior}, {"y": bc.targets.Normal([3, 3], sd=1)}, vectorized=True)
    with warnings.catch_warnings(action="ignore"):
        assert "prior-from-draws" in bc.calibrate(problem, "sir", seed=1, max_runs=300)["posterior"].attrs["warnings"]


def test_two_calibrations_in_a_row_match_one_to_both_targets():
    def model(p):
        return {"product": p["u"] * p["v"], "ratio": p["u"] / p["v"]}

    targets = {"product": bc.targets.Normal(0.3, sd=0.04), "ratio": bc.targets.Normal(0.8, sd=0.2)}
    priors = {"u": (0.1, 1), "v": bc.priors.lognormal(meanlog=-0.5, sdlog=0.4)}
    with warnings.catch_warnings(action="ignore"):
        first = bc.calibrate(bc.Problem(model, priors, {"product": targets["product"]}, vectorized=True), seed=1)
    carried = {("u", "v"): bc.priors.from_draws(first)}
    second = bc.calibrate(bc.Problem(model, carried, {"ratio": targets["ratio"]}, vectorized=True), seed=1)
    u, v = np.meshgrid(np.linspace(0.1, 1, 400), np.linspace(0.1, 2, 400))
    weights = priors["v"].pdf(v) * stats.norm.pdf((u * v - 0.3) / 0.04) * stats.norm.pdf((u / v - 0.8) / 0.2)
    for name, grid in (("u", u), ("v", v)):
        mean = np.average(grid, weights=weights)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert abs(float(second["posterior"][name].mean()) - mean) < 0.15 * sd


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (bc.priors.gamma(mean=5, sd=2, upper=9), "gamma(mean=5, sd=2, upper=9)"),
        (bc.priors.beta(interval=(0.1, 0.4)), "beta(interval=[0.1, 0.4])"),
        (stats.lognorm(0.2, scale=np.exp(6.9)), "lognormal(meanlog=6.9, sdlog=0.2)"),
        (stats.truncnorm(-1, 3, 0.5, 0.1), "normal(mean=0.5, sd=0.1, lower=0.4, upper=0.8)"),
        (stats.triang(0.25, 1, 4), "triangular(lower=1, mode=2, upper=5)"),
        (stats.loguniform(0.01, 10), "log-uniform from 0.01 to 10"),
        (stats.randint(1, 6), "whole numbers from 1 to 5"),
        (stats.logistic(1, 2), "logistic(location=1, scale=2)"),
    ],
)
def test_a_prior_is_shown_as_written_or_in_plain_terms(prior, words):
    assert space_of({"x": prior}).summaries()["x"] == pytest.approx((words, prior.mean(), *prior.ppf([0.025, 0.975])))


def test_an_older_results_priors_are_put_into_words():
    older = {"priors": {"x": {"family": "gamma", "a": 2.0, "loc": 0.0, "scale": 3.0}}}
    assert recorded_summaries(older)["x"][:2] == ("gamma(shape=2, scale=3)", 6)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: bc.priors.lognormal(mean=6.9, sdlog=0.2), "meanlog and sdlog its logarithm"),
        (lambda: bc.priors.gamma(shape=2, rate=1, scale=1), "shape= and rate=, or shape= and scale="),
        (lambda: bc.priors.normal(mean=0, sd=1, lower=2, upper=1), "smaller one as lower"),
        (lambda: bc.priors.beta(mean=0.2, sd=0.1, lower=10, upper=30), "no mass between"),
        (lambda: bc.priors.dirichlet([1, 0, 2]), "hold it fixed at 0"),
        (lambda: bc.priors.multivariate_normal(mean=[0, 0], cov=[[1, 2], [2, 1]]), "not positive definite"),
        (lambda: bc.priors.multivariate_normal(mean=[0, 0], cov=[[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: bc.priors.multivariate_normal(mean=[0, 0], cov=[1, 1]), "square matrix"),
        (lambda: bc.priors.from_draws([1, 2]), "DataFrame"),
        (lambda: space_of({("a", "b"): bc.priors.dirichlet([1, 2, 3])}), "one name for each"),
        (lambda: space_of({("a", "b"): bc.priors.dirichlet({"a": 1, "z": 2})}), "labelled 'a', 'z'"),
        (lambda: space_of({("a", "b"): bc.priors.dirichlet([1, 2]), "a": (0, 1)}), "'a' twice"),
        (lambda: space_of({("u", "z"): bc.priors.from_draws(skewed_draws())}), "no 'z'"),
        (lambda: space_of({("u", "z"): bc.priors.from_draws(skewed_draws().eval("z = u * u"))}), "follows from"),
        (lambda: space_of({("u", "v"): bc.priors.from_draws(skewed_draws(10))}), "only 10 draws"),
        (lambda: shares_problem().log_likelihood([0.3, 0.3, 0.3]), "sum to 0.9"),
        (lambda: whole_problem().log_likelihood({"k": 2.5, "r": 1}), "whole number"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(build, words):
    with pytest.raises(bc.InputError, match=words):
        build()


def test_labels_in_another_order_on_only_one_argument_are_refused():
    cov = pd.DataFrame(np.diag([400.0, 1]), ["b", "a"], ["b", "a"])
    for mean, matrix in [({"b": 100, "a": 0}, cov.to_numpy()), ([100, 0], cov)]:
        with pytest.raises(bc.InputError, match="Label both"):
            ParameterSpace({("a", "b"): bc.priors.multivariate_normal(mean=mean, cov=matrix)}, None, False)
    same_means = ParameterSpace({("a", "b"): bc.priors.multivariate_normal(mean=0, cov=cov)}, None, False)
    assert same_means.from_scores(np.ones((1, 2))).tolist() == [[1, 20]]


def test_a_whole_number_that_the_prior_or_the_data_fix_stays_whole(tmp_path):
    def simulate(params):
        return {"y": [params["k"], params["x"] * len(range(params["stages"]))]}

    def calibrated(prior, **options):
        priors = {"k": prior, "x": (0, 1), "stages": stats.randint(3, 4)}
        problem = bc.Problem(simulate, priors, {"y": bc.targets.Normal([7, 1.5], sd=0.05)})
        return bc.calibrate(problem, seed=1, ess=200, store=tmp_path / "runs.db", **options)

    # The store first holds fractions, which mean nothing under the discrete prior.
    calibrated((1, 10), max_runs=300)
    result = calibrated(stats.poisson(5))
    assert json.loads(result["posterior"].attrs["narrowed"])["k"] == 1
    with pytest.raises(bc.InputError, match="Every draw of 'k'"):
        bc.confidence_region(result)
