import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayescal as bc
from bayescal import laws
from bayescal.simulators import microsimulation
from tests.microsimulation.cases import survival_problem

N = 20_000
GROUP = np.arange(N) % 2


def drawn(law, **keywords):
    kept = []

    def lives(draw):
        kept.append(draw("x", **keywords))
        return {"x": kept[0]}

    bc.Microsimulation(lambda p: {"x": law}, lives)({}, 1, n=N)
    return kept[0]


@pytest.mark.parametrize(
    ("law", "keywords"),
    [
        (laws.Exponential([1, 0.25]), {"index": GROUP}),
        (laws.Exponential([[9, 1], [9, 0.25]]), {"index": (GROUP, 1)}),
        (stats.expon(scale=[1, 4]), {"index": GROUP}),
        (lambda mean: laws.Exponential(1 / mean), {"given": {"mean": 1 + 3 * GROUP}}),
        (lambda mean: stats.expon(scale=mean), {"given": {"mean": 1 + 3 * GROUP}}),
        (lambda scale: laws.Gamma([1, 2], 1 / scale), {"given": {"scale": 1 + GROUP}, "index": GROUP}),
        (laws.Categorical([[0, 1, 0, 0, 0, 0], [0, 0, 0, 0.5, 0, 0.5]]), {"index": GROUP}),
        (laws.PiecewiseExponential([0, 1], [[1, 1], [0, 1 / 3]]), {"index": GROUP}),
    ],
)
def test_each_life_follows_its_own_law(law, keywords):
    # No sd exceeds its mean, so four standard errors are 4%.
    np.testing.assert_allclose(drawn(law, **keywords).reshape(-1, 2).mean(axis=0), [1, 4], rtol=0.04)


def test_lives_that_do_not_draw_get_zero_and_need_no_valid_index():
    values = drawn(laws.Normal([5.0], 1), where=GROUP == 0, index=-GROUP)
    assert (values[1::2] == 0).all() and (values[::2] != 0).all()
    for law, given in [(laws.Bernoulli(1), None), (lambda age: laws.Bernoulli(age / 100), {"age": GROUP})]:
        nobody = drawn(law, where=False, given=given)
        assert nobody.dtype == bool and not nobody.any()


def test_one_laws_extra_draws_leave_the_others_in_step():
    def outputs(repeats):
        def lives(draw):
            for _ in range(repeats):
                draw("a")
            return {"b": draw("b") + draw.rng.random(draw.n)}

        return bc.Microsimulation(lambda p: dict.fromkeys("ab", laws.Normal(0, 1)), lives)({}, 3, n=10)

    assert outputs(1) == outputs(4)


def test_many_lives_are_simulated_in_several_calls(monkeypatch):
    monkeypatch.setattr(microsimulation, "_MOST_AT_ONCE", 3000)
    sizes = []

    def lives(draw):
        sizes.append(draw.n)
        return {"one": np.ones(draw.n)}

    assert bc.Microsimulation(lambda p: {}, lives)({}, n=7000) == {"one": 1.0}
    assert sum(sizes) == 7000 and max(sizes) <= 3000


@pytest.mark.parametrize("method", ["sir", "score-function"])
@pytest.mark.parametrize(
    ("lives", "message"),
    [
        (lambda draw: {"alive": draw("daeth")}, "Did you mean 'death'"),
        (lambda draw: {"alive": draw("death")[1:]}, r"shape \(3999,\), but there are 4000 lives"),
        (lambda draw: {"alive": draw("death").mean()}, "leave means and ratios to summarize"),
        (lambda draw: draw("death"), "Return a dict"),
        (lambda draw: {"alive": draw("death", where=[True])}, "where of shape"),
        (lambda draw: {"alive": draw("death", where=np.arange(draw.n))}, "True or False"),
        (lambda draw: {"alive": draw("death", given={"age": 1})}, "not a function of covariates"),
        (lambda draw: {"alive": draw("grouped")}, "Give index="),
        (lambda draw: {"alive": draw("grouped", index=2)}, "positions from 0 to 1"),
        (lambda draw: {"alive": draw("aged", given={"sex": 1})}, "Name each of its covariates"),
    ],
)
def test_a_model_written_wrongly_stops_at_once(method, lives, message):
    def laws_at(p):
        death = laws.Exponential(p["rate"])
        return {"death": death, "grouped": laws.Exponential([1, p["rate"]]), "aged": lambda age: death}

    with pytest.raises(bc.InputError, match=message):
        bc.calibrate(survival_problem(laws_at, lives), method, seed=1)


def test_a_problem_must_set_the_number_of_lives():
    with pytest.raises(bc.InputError, match="Set the number of lives"):
        survival_problem(n=None)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (bc.models.screening, {"sojourn_rate": 0.33, "miss_rate": 0.16, "incidence": 0.003}),
        (
            lambda **form: bc.models.screening("hip-like", **form),
            {"sojourn_rate": 1.4, "miss_rate": 0.6, "incidence": 0.005},
        ),
        (bc.models.tumor_growth, {"mu": 0.0, "log_gamma": -10.86}),
        (bc.models.tumor_growth, {"mu": 0.45, "log_gamma": -10.0}),
    ],
)
def test_simulated_models_agree_with_their_closed_forms(model, params):
    (exact,) = model().simulator({name: np.array([value]) for name, value in params.items()}).values()
    simulate = pickle.loads(pickle.dumps(model(simulated=True))).simulator
    runs = np.array([next(iter(simulate(params, seed, n=20_000).values())) for seed in range(40)])
    assert (np.abs(runs.mean(axis=0) - exact[0]) < 4.5 * runs.std(axis=0, ddof=1) / np.sqrt(40)).all()


def test_simulated_tumours_match_paths_grown_step_by_step():
    mu, gamma, step, rng = 0.45, np.exp(-10.0), 0.05, np.random.default_rng(0)
    # Below 1 mm³ detection is all but impossible, so paths start there and are reflected from it.
    logs, found = np.zeros(6000), []
    while len(logs):
        logs = np.abs(logs + rng.normal(mu * step, np.sqrt(step), len(logs)))
        detected = rng.random(len(logs)) < -np.expm1(-gamma * step * np.exp(logs))
        found, logs = [*found, logs[detected]], logs[~detected]
    diameters = (6 / np.pi * np.exp(np.concatenate(found))) ** (1 / 3)
    counts = np.histogram(diameters, [0, 10, 20, 30, 40, 50, np.inf])[0]
    shares = bc.models.tumor_growth(simulated=True).simulator({"mu": mu, "log_gamma": -10.0}, 1, n=400_000)["size"]
    assert stats.chisquare(counts, 6000 * shares).pvalue > 0.001


@pytest.mark.parametrize(
    ("model", "optimum"), [(bc.models.screening, [0.333, 0.160, 0.00311]), (bc.models.tumor_growth, [0.0123, -10.863])]
)
def test_the_default_lives_keep_the_noise_under_two(model, optimum):
    problem = model(simulated=True)
    noise = [
        np.std([each.log_likelihood(optimum, seed) for seed in range(16)])
        for each in (problem, replace(problem, n=2000))
    ]
    assert noise[0] < 2 and noise[0] < noise[1]
