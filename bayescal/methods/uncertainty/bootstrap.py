"""The parametric bootstrap (Efron and Tibshirani 1993): refits to data that the fitted model replicates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.errors import InputError
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.optimizers.local_model import OutputQuadratics
from bayescal.methods.optimizers.objective import ObjectiveFunction
from bayescal.methods.uncertainty.estimate import LocalQuadratic, convex_hessian
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.descent import minimise_all
from bayescal.numerics.differences import derivatives
from bayescal.targets.collection import TargetSet

# A refit ends with a step that promises less than this many units: under a twentieth of a standard error.
_TOLERANCE = 1e-3
# Refits run in groups. The first is small, to learn their cost, and none holds more output values than the third.
_FIRST_GROUP, _LARGEST_GROUP, _MOST_VALUES = 20, 1000, 4_000_000

# From points to their outputs, and the runs that gave them (-1 for none).
Source = Callable[[Array], tuple[Columns, Array]]


@dataclass(frozen=True)
class Refits:
    u: Array
    converged: Array
    # None where the refits were made on a local model of the outputs.
    runs: Array | None


def require_replicates(targets: TargetSet) -> None:
    for name, target in targets.items():
        if not target._can("replicate"):
            subject = f"the target {name!r}" if targets.has_data else "a problem from a log-likelihood"
            own = ", or give its class a method replicate(predicted, params, rng)" * (target._family == "custom")
            raise InputError(
                f"The bootstrap needs replicate data, which {subject} cannot draw. Use uncertainty='hessian'{own}."
            )


def refit_replicates(
    objective: ObjectiveFunction, quadratic: LocalQuadratic, outputs: Columns, count: int, rng: np.random.Generator
) -> Refits:
    """Refit `count` replicates of `outputs`, the estimate's. There are fewer if the budget ends.

    Only whole groups are kept: the refits that end first are those nearest the estimate, and would narrow the spread.
    """
    source = _simulator(objective) if quadratic.smooth else _local_model(objective, quadratic)
    data = _replicates(objective, quadratic.u, outputs, count, rng)
    cells = sum(values[0].size for values in data.values())
    largest = int(np.clip(_MOST_VALUES // (cells * objective.size), 1, _LARGEST_GROUP))
    u, converged, runs = np.empty((count, objective.size)), np.empty(count, dtype=bool), np.empty(count, dtype=np.int64)
    done, size, first_run = 0, min(_FIRST_GROUP, largest), objective.evaluator.runs
    while done < count:
        group = slice(done, min(done + size, count))
        try:
            u[group], converged[group], runs[group] = _refit(
                objective, quadratic, source, outputs, {name: values[group] for name, values in data.items()}
            )
        except BudgetSpent:
            break
        done = group.stop
        cost = (objective.evaluator.runs - first_run) / done
        objective.evaluator.progress.report(f"{done:,} of {count:,} refits", cost * (count - done))
        size = int(np.clip(objective.remaining / (2 * cost), 1, largest)) if cost else largest
    return Refits(u[:done], converged[:done], runs[:done] if quadratic.smooth else None)


def _replicates(
    objective: ObjectiveFunction, u: Array, outputs: Columns, count: int, rng: np.random.Generator
) -> Columns:
    params = objective.space.columns(np.tile(objective.coordinates.to_user(u), (count, 1)))
    targets: Any = objective.targets
    return {
        name: target.replicate(np.nan_to_num(np.repeat(outputs[name], count, axis=0)), params, rng)
        for name, target in targets.items()
    }


def _refit(
    objective: ObjectiveFunction, quadratic: LocalQuadratic, source: Source, outputs: Columns, data: Columns
) -> tuple[Array, ...]:
    count, criterion = len(next(iter(data.values()))), objective.criterion
    run_at: dict[bytes, int] = {}

    def against_all(u: Array, known: Columns, row: int) -> Array:
        """One run's value for every replicate. Outputs do not depend on the data, so this is free."""
        x = np.tile(objective.coordinates.to_user(u), (count, 1))
        return criterion({name: np.repeat(known[name][[row]], count, axis=0) for name in data}, x, data)

    def function(asking: Array, u: Array) -> Array:
        made, runs = source(u)
        run_at.update(zip(map(bytes, u), runs.tolist(), strict=True))
        return criterion(
            made, objective.coordinates.to_user(u), {name: values[asking] for name, values in data.items()}
        )

    hessian, gradients = convex_hessian(objective, quadratic), None
    if quadratic.smooth:
        known = objective.evaluator.outputs(quadratic.design.runs)
        on_stencil = np.column_stack([against_all(u, known, row) for row, u in enumerate(quadratic.design.u)])
        if np.isfinite(on_stencil).all():
            gradients = derivatives(on_stencil, quadratic.reach)[0] + hessian @ (quadratic.u - quadratic.design.u[0])
    values = against_all(quadratic.u, outputs if quadratic.smooth else source(quadratic.u[None])[0], 0)
    starts, unit = np.tile(quadratic.u, (count, 1)), objective.unit
    ends = minimise_all(
        function, objective.region, starts, values, hessian, unit, _TOLERANCE * unit, gradients=gradients
    )
    return ends.points, ends.converged, np.array([run_at.get(bytes(u), -1) for u in ends.points])


def _simulator(objective: ObjectiveFunction) -> Source:
    def source(u: Array) -> tuple[Columns, Array]:
        runs = objective.evaluator.run_whole(objective.coordinates.to_user(u)).runs
        return objective.evaluator.outputs(runs), runs

    return source


def _local_model(objective: ObjectiveFunction, quadratic: LocalQuadratic) -> Source:
    """Refits on a noisy simulator would add its noise to the spread, at hundreds of runs each."""
    model = OutputQuadratics(objective, quadratic.design)
    return lambda u: (model.where_allowed(u), np.full(len(u), -1))
