"""Timeouts and crashes spoil a result only where the answer lies."""

import numpy as np
import pytest

import bayescal as bc
from bayescal.fit import Fit, Task
from bayescal.methods.failures import account_for_failures
from bayescal.problem.outside import RunFailed
from tests.evaluation.support import echo, evaluator_for, problem_of


def failing_where(condition, kind):
    def simulate(params):
        if condition(params["a"]):
            raise RunFailed(kind, "it fell over")
        return echo(params)

    return problem_of(simulate, targets={"y": bc.targets.Normal([0.4, 0.6], sd=[0.05, 0.2])})


@pytest.mark.parametrize(
    ("condition", "kind", "spoilt"),
    [
        (lambda a: a > 0.85, "crash", False),
        (lambda a: a > 0.45, "crash", True),
        (lambda a: 0.40 < a < 0.41, "crash", True),
        (lambda a: a > 0.45, "error", False),
    ],
    ids=["far tail", "one flank", "thin slice", "an error is evidence"],
)
def test_a_sampler_has_not_converged_if_runs_were_lost_in_its_posterior(condition, kind, spoilt):
    attrs = bc.calibrate(failing_where(condition, kind), seed=1, ess=300)["posterior"].attrs
    assert "failed-runs:" in attrs["warnings"]
    assert ("lost-runs:" in attrs["warnings"], attrs["converged"]) == (spoilt, int(not spoilt))


@pytest.mark.parametrize(("edge", "spoilt"), [(0.3, True), (0.9, False)])
def test_a_lone_optimum_is_spoilt_if_lost_runs_hem_it_in(edge, spoilt):
    rng = np.random.default_rng(1)
    with evaluator_for(failing_where(lambda a: a > edge, "crash")) as evaluator:
        batch = evaluator.run(np.vstack([[0.1, 0.1], rng.random((300, 2))]))
        best = batch.x[batch.log_likelihood.argmax()]
        fit = Fit(draws=best[None, None], draws_are="point", point=best, converged=True, ess=1)
        assert account_for_failures(Task(evaluator, rng, 1, None, None), fit).converged != spoilt
