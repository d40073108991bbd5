import numpy as np
import pytest
from scipy import stats

import bayescal as bc
from bayescal.methods.samplers import chains
from benchmarks.problems import shapes, simulators
from benchmarks.problems.bundled import bundled
from benchmarks.problems.known import draws_of, in_box


@pytest.mark.parametrize("method", ["imis", "mh", "emcee"])
def test_it_is_right_on_sick_sicker(method):
    known = bundled("sick_sicker")
    result = bc.calibrate(known.problem, method, ess=500, seed=1)
    assert result["posterior"].attrs["converged"] == 1
    # Four standard errors of a normal's mean, sd and 2.5% point.
    assert known.errors(result).within(*4 * np.array([1, 0.71, 2.67]) / np.sqrt(500))


@pytest.mark.parametrize(
    "method",
    [
        bc.methods.SIR(),
        bc.methods.SIR(design="lhs"),
        bc.methods.IMIS(optimizers=2),
        bc.methods.IMIS(classic=True, batch=400),
    ],
)
def test_importance_samplers_give_the_evidence_under_a_constraint(method):
    known = simulators.ordered() if method.name == "imis" else simulators.linear(2)
    result = bc.calibrate(known.problem, method, ess=2000, seed=1)
    assert known.errors(result).right
    assert result["posterior"].attrs["log_evidence"] == pytest.approx(known.log_evidence, abs=0.1)


def test_chains_weigh_separate_modes():
    known = shapes.unequal_modes()
    assert known.errors(bc.calibrate(known.problem, "mh", ess=2000, seed=1)).right


@pytest.mark.parametrize("method", ["sir", "imis"])
def test_a_missed_mode_fails_the_audit(method):
    # The spike holds a tenth of the posterior. Its skirts are too low for weights to notice, but they lead to it.
    broad, spike = stats.multivariate_normal([-4, -4], 4), stats.multivariate_t([7, 7], 1e-6, df=4)
    draws = np.concatenate([broad.rvs(9000, random_state=0), spike.rvs(1000, random_state=0)])
    known = in_box(lambda x: np.atleast_1d(np.log(0.9 * broad.pdf(x) + 0.1 * spike.pdf(x))), draws, -10, 10)
    result = bc.calibrate(known.problem, method, ess=300, seed=1)
    assert not known.errors(result).within(0.3, 0.3)
    assert result["posterior"].attrs["converged"] == 0
    assert "failed-audit" in result["posterior"].attrs["warnings"]


def test_imis_is_not_fooled_by_its_ess_on_a_thin_ridge():
    attrs = bc.calibrate(bc.models.colorectal(), "imis", ess=300, seed=1, batch=400)["posterior"].attrs
    assert attrs["ess"] >= 300
    assert attrs["converged"] == 0


def test_classic_imis_keeps_its_sizes_its_rule_and_its_record():
    result = bc.calibrate(bc.models.three_state(), "imis", classic=True, draws=3000, seed=1)
    history = result["history"]
    runs, distinct = history["runs"].values, history["expected_distinct"].values
    assert runs[0] == 10_000
    assert np.all(np.diff(runs) <= 1001)
    assert distinct[-2] <= (1 - np.exp(-1)) * 3000 < distinct[-1]
    assert history["centre"].dims == ("stage", "parameter")
    assert np.all((history["centre"][1:] > 0.04) & (history["centre"][1:] < 0.16))
    assert history["log_evidence"][-1] == pytest.approx(bundled("three_state").log_evidence, abs=0.1)


def test_mh_walks_from_a_start_that_no_search_would_find():
    def log_likelihood(params):
        distances = ((params["a"] - 0.3) ** 2 + (params["b"] - 0.6) ** 2) / 1e-5**2
        return np.where(distances < 50, -distances / 2, -np.inf)

    problem = bc.Problem.from_log_likelihood(log_likelihood, {"a": (0, 1), "b": (0, 1)}, vectorized=True)
    result = bc.calibrate(problem, "mh", start={"a": 0.3, "b": 0.6}, ess=400, seed=1)
    assert result["posterior"].attrs["converged"] == 1
    assert draws_of(result).std(axis=0) == pytest.approx([1e-5, 1e-5], rel=0.15)


def test_a_stuck_walker_is_not_passed_off_as_draws(monkeypatch):
    def with_a_stuck_walker(task, density, search, walk, steps):
        advance = walk.advance

        def stuck(steps):
            trace = advance(steps)
            trace[:, 0, 0] = search.points.runs[-1]
            return trace

        walk.advance = stuck
        return chains.run_chains(task, density, search, walk, steps)

    monkeypatch.setattr("bayescal.methods.samplers.ensemble.run_chains", with_a_stuck_walker)
    result = bc.calibrate(simulators.linear(1).problem, "emcee", ess=400, seed=1, max_runs=20_000)
    assert result["posterior"].sizes["chain"] == 4
    assert result["posterior"].attrs["converged"] == 0
    assert "1 of the walkers hardly moved" in result["posterior"].attrs["warnings"]


def test_imis_ends_well_when_a_check_takes_some_of_its_last_runs():
    problem = bc.Problem(lambda p: {"y": round(1000 * p["x"])}, {"x": (0, 1)}, {"y": bc.targets.Normal(400, sd=10)})
    result = bc.calibrate(problem, "imis", max_runs=3200, seed=1)
    assert result["posterior"].attrs["simulator_runs"] <= 3200
    assert float(result["posterior"]["x"].mean()) == pytest.approx(0.4, abs=0.003)


@pytest.mark.parametrize("model", [bc.models.sick_sicker, bc.models.screening])
def test_mh_jumps_well_enough_to_take_few_runs_for_each_effective_draw(model):
    attrs = bc.calibrate(model(), "mh", ess=2000, seed=1)["posterior"].attrs
    assert attrs["converged"] and attrs["simulator_runs"] < 7 * 2000
