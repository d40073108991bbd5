"""The default method where a batch is dear: few rounds, and fewer runs after earlier ones."""

import re
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import bayescal as bc
from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.amis.least_squares import least_squares
from bayescal.numerics.lockstep import in_lockstep
from bayescal.surrogates.regression import fit_regression
from tests.runs.support import answers_to, problem, table_of


def test_colorectal_takes_ten_batches_at_most_though_its_outputs_have_six_digits():
    exact = bc.models.colorectal()

    def rounded(params):
        return {name: np.char.mod("%.6g", values).astype(float) for name, values in exact.simulator(params).items()}

    with mock.patch.object(Evaluator, "run", autospec=True, side_effect=Evaluator.run) as batches:
        attrs = bc.calibrate(replace(exact, simulator=rounded), seed=1, batch=400)["posterior"].attrs
    assert attrs["converged"]
    assert batches.call_count <= 10
    assert attrs["simulator_runs"] <= 4000


def test_several_lengths_of_step_reach_the_same_minimum_in_fewer_batches():
    def solve(trials):
        batches = []

        def rosenbrock(_, points):
            batches.append(points)
            return 100 * np.column_stack([10 * (points[:, 1] - points[:, 0] ** 2), 1 - points[:, 0]])

        return in_lockstep([least_squares(np.array([-1.2, 1.0]), 100, trials=trials)], rosenbrock)[0], len(batches)

    (_, plain), (end, hurried) = solve(1), solve(4)
    # The minimum is at (1, 1), where the sds are 0.01 and 0.02.
    assert np.allclose(end.point, 1, atol=0.01)
    assert hurried < plain


def test_the_forecast_holds_the_rounds_that_follow(tmp_path):
    messages = []
    while True:
        try:
            bc.calibrate(problem(bc.Batches(tmp_path)), seed=1)
            break
        except bc.RunsNeeded as needed:
            messages.append(str(needed))
            answers_to(needed.path).to_csv(tmp_path / "done" / needed.path.name)
    low, high = map(int, re.search(r"expect (\d+) to (\d+) more rounds", messages[0]).groups())
    assert low <= len(messages) - 1 <= high


@pytest.mark.parametrize("source", ["table", "store", "result"])
def test_amis_learns_from_earlier_runs_and_weighs_only_its_own(tmp_path, source):
    plain = bc.calibrate(problem(), seed=1, store=tmp_path / "store.db")
    runs = {"table": table_of(1000), "store": tmp_path / "store.db", "result": plain}[source]
    with mock.patch("bayescal.methods.amis.surrogate_stages.fit_regression", side_effect=fit_regression) as fits:
        result = bc.calibrate(problem(), seed=2, runs=runs)
    before, after = plain["posterior"], result["posterior"]
    assert len(fits.call_args_list[0].args[2]) > result["history"]["runs"][0]
    assert np.isin(after["hr"], result["evaluations"]["hr"]).all()
    assert after.attrs["converged"]
    # Four standard errors of the difference of two means of 1,000 effective draws.
    assert abs(after["hr"].mean() - before["hr"].mean()) < 0.18 * before["hr"].std()
    if source == "table":
        assert after.attrs["simulator_runs"] < before.attrs["simulator_runs"]
