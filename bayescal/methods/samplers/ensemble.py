"""The emcee library's ensemble sampler, behind the evaluator."""

from dataclasses import dataclass

import numpy as np

from bayescal.checks import whole_number
from bayescal.errors import InputError
from bayescal.fit import Fit, Task
from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.methods.base import Method
from bayescal.methods.samplers.chains import run_chains, search_for_starts, spread_starts
from bayescal.numerics.arrays import Array

# R-hat compares whole ensembles, since the walkers of one are not independent.
_ENSEMBLES = 4


@dataclass(frozen=True, kw_only=True)
class Emcee(Method):
    """emcee's ensemble sampler, with four independent ensembles as the chains.

    The walkers start from a search of the prior, and take stretch and differential-evolution moves
    (Foreman-Mackey et al. 2013).

    Args:
        walkers: In each ensemble; half of them are run at a time. The default is 32, or three for each parameter.

    Example:
        >>> problem = bc.Problem(lambda p: {"y": p["x"]}, {"x": (0, 1)}, {"y": bc.targets.Normal(0.4, sd=0.1)})
        >>> result = bc.calibrate(problem, bc.methods.Emcee(walkers=16), seed=1, ess=400)
        >>> round(float(result["posterior"]["x"].mean()), 1)
        0.4
    """

    name = "emcee"
    kind = "posterior"
    _handles_process_noise = True

    walkers: int | None = None

    def __post_init__(self) -> None:
        if self.walkers is not None:
            whole_number("walkers", self.walkers, minimum=4)

    def _run_cap(self, parameters: int, ess: int) -> int:
        return 100_000 + 10_000 * parameters + 100 * ess

    def _fit(self, task: Task) -> Fit:
        size, density = task.space.size, SimulatorDensity(task)
        walkers = int(self.walkers or max(32, 3 * size))
        if walkers < 2 * size:
            raise InputError(f"walkers is {walkers}, too few for {size} parameters. Give at least {2 * size}.")
        search = search_for_starts(task, density)
        starts = spread_starts(search, _ENSEMBLES * walkers, task.rng)
        walk = _Ensembles(density, [starts[at::_ENSEMBLES] for at in range(_ENSEMBLES)], task.rng)
        density.report("warming up", 10 * size * task.ess)
        walk.advance(min(20 + 10 * size, density.remaining // (4 * len(starts))))
        return run_chains(task, density, search, walk, 50 + 10 * size)


class _Ensembles:
    def __init__(self, density: SimulatorDensity, starts: list[Points], rng: np.random.Generator) -> None:
        import emcee

        self._density, self._shape = density, (len(starts), len(starts[0]))
        # A whole difference between two walkers carries a third from one mode to another.
        moves = [(emcee.moves.DEMove(), 0.65), (emcee.moves.DEMove(gamma0=1.0), 0.1), (emcee.moves.StretchMove(), 0.25)]
        self._raised: BaseException | None = None
        self._walks = []
        for start in starts:
            sampler = emcee.EnsembleSampler(
                len(start), density.dimensions, self._log_posterior, moves=moves, vectorize=True, blobs_dtype=np.int64
            )
            seeded = np.random.RandomState(rng.integers(2**32)).get_state()
            state = emcee.State(start.scores, start.log_posterior, start.runs.astype(np.int64), seeded)
            self._walks.append(sampler.sample(state, iterations=None, store=False, skip_initial_state_check=True))

    def advance(self, steps: int) -> Array:
        trace: list[list[Array]] = []
        while len(trace) < steps and self._density.remaining > 0:
            trace.append([next(walk).blobs.copy() for walk in self._walks])
            if self._raised is not None:
                raise self._raised
        return np.array(trace, dtype=np.int64).reshape(-1, *self._shape)

    def _log_posterior(self, scores: Array) -> list[tuple[float, int]]:
        """Points beyond the budget get -inf, and so are rejected."""
        values: list[tuple[float, int]] = []
        try:
            if self._raised is None:
                points = self._density.evaluate(scores)
                values = list(zip(points.log_posterior.tolist(), points.runs.tolist(), strict=True))
        except BaseException as error:
            # emcee would print its own traceback, even for Ctrl-C, so this is raised after the step.
            self._raised = error
        return values + [(-np.inf, -1)] * (len(scores) - len(values))
