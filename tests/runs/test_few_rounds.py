"""The default method where a batch is dear: few rounds, and fewer runs after earlier ones."""

from dataclasses import replace
from unittest import mock

import numpy as np

import bayescal as bc
from bayescal.evaluation.evaluator import Evaluator
from bayescal.numerics.least_squares import least_squares
from bayescal.numerics.lockstep import in_lockstep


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
