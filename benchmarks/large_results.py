"""The CPU time of the diagnostics and of building a result, for many parameters or many cells."""

import time

import numpy as np
from scipy import stats

import bayescal as bc
from bayescal.calibrate import open_evaluator
from bayescal.evaluation.seeds import Seeds
from bayescal.fit import Fit, Task, in_chains
from bayescal.numerics.convergence import import_arviz
from bayescal.results.builder import build_result
from bayescal.results.review import review
from benchmarks.tables import header, row

DRAWS, SD = 4000, 0.3
# Parameters, cells and targets. With fewer cells than parameters, the search for ridges has the most to do.
SIZES = [(100, 200, 1), (100, 45, 1), (10, 2000, 1), (100, 2000, 1), (100, 2000, 200)]


def seconds(parameters: int, cells: int, targets: int) -> tuple[float, float]:
    """For exact draws from the posterior of a linear model with normal priors."""
    rng = np.random.default_rng(1)
    slopes = rng.normal(size=(parameters, cells)) / np.sqrt(parameters)
    data = {f"y{at}": bc.targets.Normal(np.zeros(cells // targets), SD) for at in range(targets)}

    def simulate(params: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        outputs = np.column_stack(list(params.values())) @ slopes
        return dict(zip(data, np.split(outputs, targets, axis=1), strict=True))

    problem = bc.Problem(simulate, {f"x{at}": stats.norm() for at in range(parameters)}, data, vectorized=True)
    covariance = np.linalg.inv(np.eye(parameters) + slopes @ slopes.T / SD**2)
    x = rng.multivariate_normal(np.zeros(parameters), covariance, DRAWS)
    with open_evaluator(problem._model, Seeds(1), 2 * DRAWS, "", progress=False) as evaluator:
        task, runs = Task(evaluator, rng, DRAWS, None, None), in_chains(evaluator.run(x).runs)
        fit = Fit(draws=in_chains(x), draws_are="posterior", point=x[0], converged=True, ess=DRAWS, runs=runs)
        started = time.process_time()
        fit = review(task, fit)
        reviewed = time.process_time()
        build_result(task, fit, {}, rng)
        return reviewed - started, time.process_time() - reviewed


def main() -> None:
    import_arviz()
    header("Parameters", "Cells", "Targets", "Diagnostics, s", "Building, s")
    for size in SIZES:
        row([*size, *(f"{each:.1f}" for each in seconds(*size))])


if __name__ == "__main__":
    main()
