"""Earlier runs are checked against the simulator, with rounding and noise allowed for."""

from dataclasses import dataclass

import numpy as np
import pytest

import bayescal as bc
from bayescal.methods.base import Method
from tests.runs.support import TITLES, problem, simulate, table_of


class Checked(Exception):
    pass


@dataclass(frozen=True, kw_only=True)
class Stop(Method):
    name, kind, _takes_earlier_runs = "stop", "posterior", True

    def _run_cap(self, parameters, ess):
        return 100

    def _fit(self, task):
        raise Checked(task.evaluator.runs, task.earlier)


def runs_to_pass(simulator, table, seed=1):
    with pytest.raises(Checked) as checked:
        bc.calibrate(problem(simulator), Stop(), runs=table, seed=seed)
    assert len(checked.value.args[1].x) == len(table)
    return checked.value.args[0]


def noisy(params, rng):
    return {name: value + 0.02 * rng.standard_normal(np.shape(value)) for name, value in simulate(params).items()}


def counts(params, rng):
    return {name: rng.poisson(0.1 * value) for name, value in simulate(params).items()}


def noisy_table(simulator, seed):
    table, rng = table_of(60, seed), np.random.default_rng(seed)
    table[TITLES] = rng.normal(table[TITLES], 0.02) if simulator is noisy else rng.poisson(0.1 * table[TITLES])
    return table


def test_exact_runs_cost_four_repeats():
    assert runs_to_pass(simulate, table_of()) == 4


@pytest.mark.parametrize("form", ["{:.3g}", "{:.6g}", "{:.3f}"])
def test_rounded_digits_pass(form):
    for seed in range(8):
        runs_to_pass(simulate, table_of(seed=seed).map(lambda value: float(form.format(value))))


@pytest.mark.parametrize("simulator", [noisy, counts])
def test_noise_passes(simulator):
    for seed in range(8):
        runs_to_pass(simulator, noisy_table(simulator, seed), seed)


@pytest.mark.parametrize(
    ("simulator", "table", "factor"),
    [(simulate, table_of(), 1.001), (simulate, table_of().round(4), 1.01), (noisy, noisy_table(noisy, 0), 1.2)],
)
def test_another_model_is_refused(simulator, table, factor):
    with pytest.raises(bc.InputError, match=r"do not come from this simulator.*'cases' at index 65\+"):
        runs_to_pass(simulator, table.assign(**{"cases[65+]": table["cases[65+]"] * factor}))
