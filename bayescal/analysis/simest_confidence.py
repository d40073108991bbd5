"""SIMEST's confidence set, from a quadratic fitted on a rotatable design.

The paper's cut-off is the standard error of a mean over M replicates, and so shrinks to nothing as M grows.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.analysis.regions import read_level
from bayescal.analysis.simest_distinction import as_dict, binned_targets, read_point
from bayescal.calibrate import model_of, open_evaluator, read_seed
from bayescal.checks import one_of
from bayescal.errors import CalibrationWarning, InputError, Notice, SimulatorError
from bayescal.evaluation.seeds import Seeds
from bayescal.fit import Fit, Task
from bayescal.methods import noise
from bayescal.methods.optimizers.adaptive_design import TRUST_RADIUS, AdaptiveDesign
from bayescal.methods.optimizers.local_model import design_inside
from bayescal.methods.optimizers.objective import Coordinates, Evaluations, ObjectiveFunction
from bayescal.methods.registry import refuse_process_noise
from bayescal.methods.uncertainty.estimate import FIRST_RADIUS
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import central_composite, normal_scores
from bayescal.numerics.quadratic import fit_quadratic, term_count, terms
from bayescal.priors.space import ParameterSpace
from bayescal.problem.definition import Problem
from bayescal.results.review import review
from bayescal.results.wording import joined
from bayescal.targets.binned import Binned

# The most designs in the search for the optimum. It usually takes three to five.
_ROUNDS = 20
# The search ends when the fitted minimum is within this share of the design's radius.
_CENTRED = 0.5
# The final design is run this many times, which halves the error of its quadratic.
_REPEATS = 4
# No axis of the set is longer than this many of the priors' spreads, however flat the criterion is.
_LONGEST = 30.0

# Both are shares of the cut-off: the root mean square error of the quadratic at the edge, and one run's noise.
_MOST_ERROR, _MOST_NOISE = 0.35, 0.7
# A parameter is undetermined when the set reaches this many of its prior's spreads to either side.
_OPEN = 2.0

# The noise of one run that `n` is raised to reach, as a share of the criterion's rise to the design's edge.
_NOISE_GOAL = 1 / 3
# The design is made again if the set's cut-off is this many times the rise that it was sized for.
_REFIT_RATIO = 1.5
# A smaller design would be lost in the noise.
_LOWEST_DESIGN_LEVEL = 0.9
# Every stage has a fixed most number of runs, so none needs a budget.
_NO_CAP = 10**9


@dataclass(frozen=True)
class CriterionQuadratic:
    """The criterion as a constant + |whiten @ (u - vertex)|² / 2, in the objective's coordinates."""

    whiten: Array
    vertex: Array
    # Its least point within the priors' ranges.
    least: Array
    points: Evaluations
    # From the values at `points` to the gradient at the design's centre, in whitened units.
    to_gradient: Array
    residual_sd: float
    # Whether the design stopped changing shape and place.
    settled: bool

    def rise(self, u: Array) -> Array:
        """Above the least value within the priors' ranges."""
        return self._height(u) - self._height(self.least)

    def axes(self, rise: float) -> Array:
        """As columns, those of the ellipsoid about `vertex` on which the quadratic has risen this far."""
        return np.linalg.inv(self.whiten) * np.sqrt(2 * (rise + self._height(self.least)))

    def _height(self, u: Array) -> Array:
        return 0.5 * (((u - self.vertex) @ self.whiten.T) ** 2).sum(axis=-1)


def _fit_criterion(objective: ObjectiveFunction, u: Array, rise: float) -> CriterionQuadratic | None:
    """Move and size a design until it sits on the optimum, and the criterion rises by `rise` to its edge.

    The answer comes from further runs, whose noise had no say in when that search ended. It is None if too many
    of them fail.
    """
    design, settled = AdaptiveDesign(objective, FIRST_RADIUS * np.eye(objective.size)), False
    design.least_increase = rise
    for _ in range(_ROUNDS):
        design.fit_about(u)
        # A poor quadratic can point uphill, and far from the data the criterion is level, with no way back.
        u = design.backtrack_if_worse(u)
        if (model := design.model) is not None:
            settled = design.stable and model.distance(model.minimum(u), u) < _CENTRED
            u = model.minimum(u, TRUST_RADIUS)
            if settled:
                break
    # Large noise widens an adaptive design, but this one must have the set's own size.
    axes = design.axes * np.minimum(np.sqrt(2 * rise / design.curvatures), 1.0)
    centre, axes = design_inside(u, axes, objective.low, objective.high)
    coded = np.tile(_design(objective.size), (_REPEATS, 1))
    return _fit(objective, objective.run_whole(centre + coded @ axes.T), coded, centre, axes, rise, settled)


def _design(size: int) -> Array:
    """With radius 1. A fraction's mirror image keeps cubic terms out of the curvature."""
    once = central_composite(size, centres=2 + size // 2)
    once /= np.linalg.norm(once, axis=1).max()
    return np.concatenate([once, -once] * int(np.ceil(4 * term_count(size) / len(once))))


def _fit(
    objective: ObjectiveFunction,
    points: Evaluations,
    design: Array,
    centre: Array,
    axes: Array,
    rise: float,
    settled: bool,
) -> CriterionQuadratic | None:
    fit, worked = fit_quadratic(design, points.values), np.isfinite(points.values)
    if fit is None or not fit.residual_df:
        return None
    curvatures, directions = np.linalg.eigh(fit.hessian)
    flattest = 2 * rise * (np.linalg.norm(axes @ directions, axis=0) / _LONGEST) ** 2
    # A downward curve is noise or misfit. Taken as flat, it would throw the vertex far from the design.
    roots = np.sqrt(np.maximum(np.abs(curvatures), flattest))
    whiten, slopes = (directions * roots).T @ np.linalg.inv(axes), directions.T @ fit.gradient / roots
    vertex = centre - np.linalg.solve(whiten, slopes)
    least = scipy.optimize.lsq_linear(whiten, whiten @ vertex, (objective.low, objective.high), method="bvls").x
    to_gradient = (directions / roots).T @ np.linalg.pinv(terms(design[worked]))[1 : objective.size + 1]
    return CriterionQuadratic(whiten, vertex, least, points[worked], to_gradient, fit.residual_sd, settled)


def _likelihood_cutoff(size: int, level: float) -> float:
    """Wilks's, for a negative log-likelihood."""
    return float(scipy.special.chdtri(size, 1 - level) / 2)


def _cutoff_of(
    objective: ObjectiveFunction, targets: Mapping[str, Binned], quadratic: CriterionQuadratic, level: float
) -> float:
    """The rise at the truth is half the squared whitened gradient there, which data and simulation both move."""
    size, scale, unit = objective.size, objective.criterion.scale, objective.unit
    from_data = _sandwich(objective, targets, quadratic) if scale is None else scale * np.eye(size)
    # Along a flat axis the noise would widen the set in every direction, and that axis is open already.
    from_noise = np.minimum((quadratic.residual_sd * scipy.linalg.svdvals(quadratic.to_gradient)) ** 2, unit).mean()
    variances = np.linalg.eigvalsh(from_data) + from_noise
    if scale is not None or size == 1:
        return float(variances[0]) * _likelihood_cutoff(size, level)
    return float(np.quantile(normal_scores(2**16, size, np.random.default_rng(0)) ** 2 @ variances / 2, level))


def _sandwich(objective: ObjectiveFunction, targets: Mapping[str, Binned], quadratic: CriterionQuadratic) -> Array:
    """The gradient's covariance over replicate data, for a criterion that is no multiple of the likelihood."""
    outputs, covariance = objective.evaluator.outputs(quadratic.points.runs), np.zeros((objective.size, objective.size))
    for name, target in targets.items():
        # The design is balanced, so its mean output stands for its centre's, with less noise.
        typical = outputs[name].mean(axis=0)
        changes = target._sensitivities(objective.name, np.concatenate([typical[None], outputs[name]]))
        loadings = quadratic.to_gradient @ changes[1:]
        covariance += loadings @ target._covariance(typical) @ loadings.T
    return covariance


def _notices(
    objective: ObjectiveFunction, quadratic: CriterionQuadratic, cutoff: float, rng: np.random.Generator
) -> list[Notice]:
    evaluator, x = objective.evaluator, objective.coordinates.to_user(quadratic.least)
    at_best, notices = noise.measure(evaluator, x, objective.score), []
    # A quadratic that misses its own design can be flat where the criterion is not.
    misfits = quadratic.residual_sd > cutoff + 3 * at_best.sd
    loose = (np.linalg.norm(quadratic.axes(cutoff), axis=1) > _OPEN) & ~np.bool_(misfits)
    if loose.any():
        names = joined([name for name, is_loose in zip(objective.space.names, loose, strict=True) if is_loose])
        text = (
            f"The data leave {names} undetermined: the set reaches across the prior's range, and no quadratic "
            "describes it. Fix a parameter, add a target, or use a posterior method."
        )
        notices.append(Notice("not-identified", text))
    elif (
        misfits
        or not quadratic.settled
        or _error_at_the_edge(objective, quadratic, cutoff, at_best, rng) > _MOST_ERROR * cutoff
    ):
        text = (
            "The criterion is far from a quadratic across the set, so the set may not hold its level. Start from "
            "the optimum, and give skewed parameters skewed priors; or use a posterior method."
        )
        notices.append(Notice("not-quadratic", text))
    if at_best.sd > _MOST_NOISE * cutoff:
        notices.append(noise.noise_notice(at_best, _MOST_NOISE * cutoff / 2, "the set's edge is blurred", "criterion"))
    worked = at_best.runs[np.isfinite(at_best.values)]
    means = {name: each.mean(axis=0)[None] for name, each in evaluator.outputs(worked).items() if len(worked)}
    fit = Fit(draws=x[None, None], draws_are="point", point=x, converged=True, ess=1, point_outputs=means or None)
    reviewed = review(Task(evaluator, rng, 1, None, None), fit).notices
    # Where a drifting design happened to stop says nothing against the bounds or the model.
    unearned = ("at-bound", "targets-missed") if loose.any() or not quadratic.settled else ()
    return [*notices, *(notice for notice in reviewed if notice.code not in unearned)]


def _error_at_the_edge(
    objective: ObjectiveFunction,
    quadratic: CriterionQuadratic,
    cutoff: float,
    at_best: noise.Noise,
    rng: np.random.Generator,
) -> float:
    """How far the criterion's rise there is from the cut-off, less what noise could account for."""
    directions = normal_scores(4 + 4 * objective.size, objective.size, rng)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    edge = quadratic.vertex + np.concatenate([directions, -directions]) @ quadratic.axes(cutoff).T
    edge = edge[objective.region.holds(edge)]
    # The difference between two runs of a point is noise alone, which is greater here than at the optimum.
    once, again = objective(np.tile(edge, (2, 1))).reshape(2, -1) - at_best.mean - cutoff
    worked = np.isfinite(once + again)
    return _root_of_lower_limit(once[worked] * again[worked])


def _root_of_lower_limit(squares: Array) -> float:
    if len(squares) < 2:
        return 0.0
    return float(np.sqrt(max(squares.mean() - squares.std(ddof=1) / np.sqrt(len(squares)), 0)))


@dataclass(frozen=True, eq=False)
class ConfidenceSet:
    """The parameter sets at which a fitted quadratic lies within `cutoff` of its best, and the priors allow.

    Attributes:
        parameters: The names of the free parameters. The set is joint, over all of them.
        level: The share of repeated studies whose set holds the true parameters.
        cutoff: In the criterion's own units.
        n: The number of lives in each of the design's runs.
        simulator_runs: All that were made for the set.
        warnings: Reasons to doubt it, one a line, as `code: text`.
    """

    parameters: tuple[str, ...]
    level: float
    cutoff: float
    n: int | None
    simulator_runs: int
    warnings: str
    _quadratic: CriterionQuadratic = field(repr=False)
    _space: ParameterSpace = field(repr=False)
    _coordinates: Coordinates = field(repr=False)

    @property
    def intervals(self) -> pd.DataFrame:
        """For each parameter, the quadratic's best point and the joint set's extent, up to the prior's range."""
        reach = np.linalg.norm(self._axes, axis=1)
        rows = np.array([self._quadratic.least, self._quadratic.vertex - reach, self._quadratic.vertex + reach])
        return pd.DataFrame(
            self._coordinates.to_user(rows, exact=True).T,
            index=pd.Index(self.parameters, name="parameter"),
            columns=["estimate", "lower", "upper"],
        )

    def contains(self, params: Any) -> bool:
        """Whether a parameter set lies in the confidence set.

        Args:
            params: A dict by parameter, or a result, which stands for its point estimate.

        Returns:
            True if it lies in the set, and the priors and the constraint allow it.
        """
        space = self._space
        x = space.point(as_dict(params), "params")
        if (x < space.low).any() or (x > space.high).any() or not space.allowed(x[None])[0]:
            return False
        return bool(self._quadratic.rise(self._coordinates.from_user(x)) <= self.cutoff)

    def boundary(self, first: str, second: str) -> Array:
        """The outline of the set's projection on two parameters. `bc.plots.pairs` draws it.

        Args:
            first: The parameter of the first column.
            second: The parameter of the second column.

        Returns:
            An array with a row for each point of the outline.
        """
        pair = [self.parameters.index(one_of("parameter", name, self.parameters)) for name in (first, second)]
        if first == second:
            raise InputError(f"boundary got {first!r} twice. Give two parameters, or read intervals for one.")
        plane = np.linalg.svd(self._axes[pair], full_matrices=False)[2]
        angles = np.linspace(0, 2 * np.pi, 361)
        u = self._quadratic.vertex + np.column_stack([np.cos(angles), np.sin(angles)]) @ plane @ self._axes.T
        return self._coordinates.to_user(u, exact=True)[:, pair]

    @property
    def _axes(self) -> Array:
        return self._quadratic.axes(self.cutoff)


def confidence_set(
    problem: Problem,
    estimate: Any,
    *,
    objective: str = "s1",
    level: float = 0.95,
    seed: int | None = None,
    workers: int = 1,
    executor: Any = None,
    store: str | PathLike[str] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
) -> ConfidenceSet:
    """A joint confidence set for the parameters of a problem with Binned targets.

    As in Thompson, Atkinson and Brown (1986), equation 51, a quadratic is fitted to the criterion on a
    rotatable design. The cut-off comes from the criterion's sampling distribution, in place of their equation 52.
    The design moves to the optimum, and `n` is raised, up to 100 times, until the noise is small beside the cut-off.

    Args:
        problem: One whose targets are all Binned, and are independent samples.
        estimate: A result, or a dict of parameters near the optimum.
        objective: The criterion: "s1", "s2" or "s3".
        level: The share of repeated studies whose set is to hold the true parameters.
        seed: A whole number that makes the runs repeatable.
        workers: The number of processes that run the simulator.
        executor: An executor that runs it instead, as in `calibrate`.
        store: A file that keeps every run, so that a repeated or interrupted call reuses them.
        timeout: The seconds after which a run is stopped and counted as failed.
        progress: Whether to show progress. The default is that of `calibrate`.

    Returns:
        A `ConfidenceSet`, with the table `intervals` and the methods `contains` and `boundary`.

    Example:
        >>> def simulate(params, rng, n):
        ...     return {"times": rng.exponential(params["mean"], n)}
        >>> times = bc.targets.Binned(-np.log(np.linspace(0.005, 0.995, 100)), bins=5)  # their mean is 1
        >>> problem = bc.Problem(simulate, {"mean": (0.2, 5)}, {"times": times}, n=2000)
        >>> found = bc.simest.confidence_set(problem, {"mean": 1.1}, seed=1)
        >>> found.contains({"mean": 1.0}), found.contains({"mean": 2.0})
        (True, False)
    """
    model = model_of(problem)
    refuse_process_noise("A confidence set", model.noise)
    targets, level = binned_targets(model, objective, "confidence_set"), read_level(level)
    x, space = read_point(model, estimate, "estimate"), model.space
    space.require_continuous("A confidence set", "Hold the parameter fixed.")
    for name, value, low, high in zip(space.names, x, space.low, space.high, strict=True):
        if not low <= value <= high:
            raise InputError(
                f"estimate has {name!r} at {value:g}, outside its prior's range ({low:g}, {high:g}). "
                "Give an estimate for this problem, or widen the prior."
            )
    seeds = Seeds(read_seed(seed, store))
    where: dict[str, Any] = {"workers": workers, "executor": executor, "store": store, "timeout": timeout}
    with open_evaluator(model, seeds, _NO_CAP, "confidence set", progress, **where) as evaluator:
        function = ObjectiveFunction(evaluator, objective)
        quadratic, edge = _fit_to_the_edge(function, targets, x, max(level, _LOWEST_DESIGN_LEVEL))
        cutoff = _cutoff_of(function, targets, quadratic, level)
        notices = [*evaluator.notices, *_notices(function, quadratic, edge, seeds.method_generator())]
    for notice in notices:
        warnings.warn(str(notice), CalibrationWarning, stacklevel=2)
    text = "\n".join(map(str, notices))
    return ConfidenceSet(
        space.names, level, cutoff, evaluator.n, evaluator.runs, text, quadratic, space, function.coordinates
    )


def _fit_to_the_edge(
    objective: ObjectiveFunction, targets: Mapping[str, Binned], x: Array, level: float
) -> tuple[CriterionQuadratic, float]:
    """The quadratic, from a design as large as the set of this level, and that set's cut-off."""
    rise = objective.unit * _likelihood_cutoff(objective.size, level)
    noise.reduce_noise(objective.evaluator, x, _NOISE_GOAL * rise, objective.score)
    quadratic = _fit_criterion(objective, objective.coordinates.from_user(x), rise)
    objective.evaluator.first_runs.require_a_success()
    if quadratic is None:
        raise SimulatorError(
            f"Too many runs around estimate={objective.space.params(x)} fail, or are ruled out by the constraint, "
            "to fit a quadratic. Use a posterior method."
        )
    # Weights and censoring can put the edge well beyond a likelihood's.
    if (edge := _cutoff_of(objective, targets, quadratic, level)) > _REFIT_RATIO * rise and quadratic.settled:
        quadratic = _fit_criterion(objective, quadratic.least, edge) or quadratic
    return quadratic, _cutoff_of(objective, targets, quadratic, level)
