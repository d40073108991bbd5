"""Whether the emulator is right, or says that it has not converged, when starved of runs or given a jump."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import bayescal as bc
from bayescal.numerics.arrays import Array, Columns
from benchmarks.problems.bundled import bundled, log_likelihood_of
from benchmarks.problems.known import Errors, Known
from benchmarks.tables import header, row

SEEDS = range(1, 21)
STARVED = [("three_state", 30), ("three_state", 45), ("screening", 35)]
RIGHT = (0.15, 0.15, 0.5)
_TIMES, _SD = np.linspace(0.5, 6, 12), 0.02


def _decay(params: Columns, jump: float, at: float) -> dict[str, Array]:
    level = params["start"][:, None] * np.exp(-params["rate"][:, None] * _TIMES)
    return {"level": level + jump * (params["rate"][:, None] > at)}


def with_a_jump(seed: int, size: float) -> Known:
    """A decay whose twelve outputs all rise by `size` standard errors past some rate in the posterior."""
    rng = np.random.default_rng(seed)
    observed = np.exp(-0.4 * _TIMES) + _SD * rng.standard_normal(len(_TIMES))
    problem = bc.Problem(
        partial(_decay, jump=size * _SD, at=rng.uniform(0.38, 0.42)),
        {"start": (0.5, 2.0), "rate": (0.1, 1.0)},
        {"level": bc.targets.Normal(observed, sd=_SD)},
        vectorized=True,
    )
    x = stats.qmc.scale(stats.qmc.Sobol(2, seed=0).random_base2(16), [0.8, 0.3], [1.25, 0.6])
    values = log_likelihood_of(problem)(x)
    return Known.from_draws(problem, x, weights=np.exp(values - values.max()))


def tally(title: str, known_for: Callable[[int], Known], max_runs: int) -> None:
    verdicts: list[tuple[bool, Errors]] = []
    for seed in SEEDS:
        known = known_for(seed)
        result = bc.calibrate(known.problem, "emulator", max_runs=max_runs, seed=seed, progress=False)
        verdicts.append((bool(result["posterior"].attrs["converged"]), known.errors(result)))
    trusted = [errors for converged, errors in verdicts if converged]
    right = sum(errors.within(*RIGHT) for errors in trusted)
    worst = Errors(*np.max(trusted, axis=0)) if trusted else ""
    row([title, max_runs, right, len(verdicts) - len(trusted), len(trusted) - right, worst])


def main() -> None:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    header("Problem", "max_runs", "Converged and right", "Not converged", "Converged and wrong", "Worst converged")
    for name, max_runs in STARVED:
        tally(name, lambda _, name=name: bundled(name), max_runs)
    for size in (0.3, 1.0, 5.0):
        tally(f"A jump of {size:g} SE", partial(with_a_jump, size=size), 120)


if __name__ == "__main__":
    main()
