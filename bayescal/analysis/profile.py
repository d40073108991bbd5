"""Profile-likelihood curves and intervals."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.analysis.profile_search import ProfileBranch, Profiler
from bayescal.analysis.regions import read_level
from bayescal.calibrate import model_of, open_evaluator, read_seed
from bayescal.checks import listed, whole_number
from bayescal.errors import CalibrationWarning, InputError, Notice
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.evaluation.seeds import Seeds
from bayescal.methods.noise import noise_notice
from bayescal.methods.optimizers.objective import Coordinates, ObjectiveFunction
from bayescal.methods.registry import refuse_process_noise
from bayescal.methods.uncertainty.covariance import covariance_of
from bayescal.methods.uncertainty.estimate import Estimate, examine, polish
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import farthest_first
from bayescal.numerics.simplex import End
from bayescal.problem.definition import Problem
from bayescal.results.container import Result
from bayescal.results.view import ResultView, chosen, optima

# A profile is flat if it stays under this root of the deviance for this many prior spreads.
_LEVEL_HEIGHT, _FLAT_STRETCH = 0.03, 0.3

# A larger share of unconverged refits could move an interval's end.
_MOST_UNCONVERGED = 0.05

# The most times that profiling begins, since each may find a better optimum.
_RESTARTS = 3

# The most draws of a result that are tried as starts, far apart so as to find separate optima.
_STARTS = 4
# In log-likelihood: a fit that is better by more than this is worth a warning.
_NOTABLE_GAIN = 0.1


@dataclass(frozen=True)
class Curve:
    """On the user's scale. A deviance of NaN marks a stretch between two optima that no branch crossed."""

    values: Array
    deviances: Array
    # The stretches within the cutoff, in order: each (lower, upper).
    pieces: list[tuple[float, float]]
    # What ends the first piece below, and the last above.
    ends: tuple[str, str]
    # Whether it stays level for a good part of the prior's spread, or to no end.
    flat: bool


def _curve_of(branches: list[ProfileBranch], coordinates: Coordinates) -> Curve:
    """`branches` go down and then up from each optimum in turn. Where they overlap, the lower is the profile."""
    axis, pairs = branches[0].axis, list(zip(branches[::2], branches[1::2], strict=True))
    traces = [
        np.array([(point.u[axis], point.height) for point in down.points[:0:-1] + up.points]).T for down, up in pairs
    ]
    positions, heights = np.concatenate(traces, axis=1)
    lowest = np.min([np.interp(positions, at, of, np.inf, np.inf) for at, of in traces], axis=0)
    kept = np.flatnonzero(heights <= lowest + 1e-9)
    kept = kept[np.unique(positions[kept], return_index=True)[1]]
    positions, heights = positions[kept], heights[kept]
    middles = (positions[1:] + positions[:-1]) / 2
    gaps = np.flatnonzero(~np.any([(at[0] <= middles) & (middles <= at[-1]) for at, _ in traces], axis=0))
    positions, heights = np.insert(positions, gaps + 1, middles[gaps]), np.insert(heights, gaps + 1, np.nan)
    spans = sorted((_end(down, coordinates), _end(up, coordinates)) for down, up in pairs)
    pieces: list[tuple[float, float]] = []
    for (lower, _), (upper, _) in spans:
        if pieces and not lower > pieces[-1][1]:
            lower, earlier = pieces.pop()
            upper = float(np.maximum(upper, earlier))
        pieces.append((lower, upper))
    ends = spans[0][0][1], max(upper for _, upper in spans)[1]
    flat = "open" in ends or any(_level_stretch(*trace) > _FLAT_STRETCH for trace in traces)
    return Curve(_to_user(positions, axis, coordinates), heights**2, pieces, ends, flat)


def _level_stretch(positions: Array, heights: Array) -> float:
    level = heights < _LEVEL_HEIGHT
    return float(np.diff(positions)[level[1:] & level[:-1]].sum())


def _end(branch: ProfileBranch, coordinates: Coordinates) -> tuple[float, str]:
    bound = (coordinates.high if branch.direction > 0 else coordinates.low)[branch.axis]
    if branch.ends_at == "unfinished":
        return np.nan, "unfinished"
    if branch.ends_at == "limit" and np.isinf(bound):
        return float(bound), "open"
    value = float(_to_user(np.array([branch.end]), branch.axis, coordinates)[0])
    return value, "crossing" if branch.ends_at == "crossing" else "bound"


def _to_user(positions: Array, axis: int, coordinates: Coordinates) -> Array:
    u = np.zeros((len(positions), len(coordinates.low)))
    u[:, axis] = positions
    return coordinates.to_user(u, exact=True)[:, axis]


def _profile_notices(
    objective: ObjectiveFunction, best: Estimate, profiler: Profiler, curves: dict[int, Curve]
) -> list[Notice]:
    by_name = {objective.space.names[axis]: curve for axis, curve in curves.items()}
    notices = []
    if names := [name for name, curve in by_name.items() if "unfinished" in curve.ends]:
        code, remedy = (
            ("not-converged", "Use a posterior method")
            if objective.remaining
            else ("max-runs", "Give a larger max_runs")
        )
        notices.append(Notice(code, f"The profile of {listed(names)} is unfinished, so an end is NaN. {remedy}."))
    if profiler.found_better or profiler.unconverged > _MOST_UNCONVERGED * profiler.refits:
        text = "Refits along the profiles reached no optimum, so the intervals may be wrong. Use a posterior method."
        notices.append(Notice("not-converged", text))
    if names := [name for name, curve in by_name.items() if curve.flat]:
        text = (
            f"The profile of {listed(names)} is flat, or stays below the cutoff without end, so the targets give no "
            "single estimate. Fix a parameter, or add a target that informs it."
        )
        notices.append(Notice("not-identified", text))
    if split := {name: curve.pieces for name, curve in by_name.items() if len(curve.pieces) > 1}:
        pieces = "; ".join(
            f"{name!r} in " + " or ".join(f"({lower:.4g}, {upper:.4g})" for lower, upper in each)
            for name, each in split.items()
        )
        text = f"Separate optima split the confidence set: {pieces}. The table's interval spans the gaps."
        notices.append(Notice("several-optima", text))
    failures = objective.evaluator.ledger.failures
    if failures and any(branch.ends_at == "failure" for branch in profiler.branches):
        text = (
            f"{len(failures):,} runs failed, and an interval may end there and not where the fit does. The first gave "
            f"{next(iter(failures.values())).message.rstrip('.')}. Mend the simulator."
        )
        notices.append(Notice("failed-runs", text))
    if best.noise is not None:
        harm = "the profiles are those of quadratics fitted to its outputs near the estimate, and approximate"
        notices.append(noise_notice(best.noise, 0.1 * profiler.scales.min(), harm, "objective"))
    return notices


@dataclass(frozen=True)
class Profiles:
    estimate: Array
    value: float
    # How much better it fits than the estimate that was given, in log-likelihood.
    gain: float
    scales: Array
    curves: dict[int, Curve]
    notices: list[Notice]


def _profiles_about(objective: ObjectiveFunction, optima: Array, axes: list[int], cutoff: float) -> Profiles:
    """`optima` are coordinates, with the estimate first. Raises BudgetSpent if no branch could begin."""
    first = objective.run_whole(optima)
    if not np.isfinite(first.values[0]):
        raise InputError(
            f"The result's estimate, {objective.space.params(first.x[0])}, has no finite {objective.name} in "
            "this problem. Give the problem that was calibrated."
        )
    ends = [End(u, value, True) for u, value in zip(first.u, first.values, strict=True) if np.isfinite(value)]
    found = None
    for _ in range(_RESTARTS):
        try:
            estimates = _confirmed(objective, ends, cutoff)
        except BudgetSpent:
            if found is None:
                raise
            break
        profiler = _run_profiler(objective, estimates, axes, cutoff)
        found = estimates[0], profiler
        if not profiler.found_better:
            break
        ends = [End(profiler.lowest, profiler.lowest_value, True), *(End(e.u, e.value, True) for e in estimates)]
    assert found is not None
    best, profiler = found
    curves = {axis: _curve_of([w for w in profiler.branches if w.axis == axis], objective.coordinates) for axis in axes}
    x = objective.coordinates.to_user(profiler.branches[0].points[0].u, exact=True)
    gain = 0.0 if objective.noisy else (first.values[0] - profiler.value) / profiler.scales.mean()
    return Profiles(
        x, profiler.value, gain, profiler.scales, curves, _profile_notices(objective, best, profiler, curves)
    )


def _confirmed(objective: ObjectiveFunction, ends: list[End], cutoff: float) -> list[Estimate]:
    """The optima near `ends`, with their quadratics. The best is first: among equals, the one nearest `ends[0]`."""
    origin, ends = ends[0].point, ends[:1] if objective.is_noisy() else polish(objective, ends)
    good = min(end.value for end in ends) + 1e-4 * objective.unit
    ends.sort(key=lambda end: (max(end.value, good), np.abs(end.point - origin).max()))
    estimates = []
    for end in ends:
        # Under noise the profiles are those of quadratics fitted to the outputs, so the design must span them.
        estimates.append(examine(objective, end.point, move=True, increase=cutoff / 2 * objective.unit)[0])
        if estimates[-1].out_of_runs:
            raise BudgetSpent
    if estimates[0].quadratic is None:
        raise InputError(
            f"Runs next to the estimate, {objective.space.params(estimates[0].x)}, fail or have zero likelihood, so it "
            "has no profile. Use a posterior method."
        )
    return [each for each in estimates if each.quadratic is not None]


def _run_profiler(objective: ObjectiveFunction, estimates: list[Estimate], axes: list[int], cutoff: float) -> Profiler:
    best = estimates[0]
    assert best.quadratic is not None
    scales = np.full(objective.size, objective.unit)
    if objective.criterion.scale is None:
        if (covariance := covariance_of(objective, best.quadratic)) is None:
            raise InputError(
                f"This {objective.name!r} objective is not a likelihood, and its Hessian is too near singular to say "
                "what rise ends an interval. Profile with objective='likelihood' and weights of 1."
            )
        scales = covariance.scales
    profiler = Profiler(objective, best.quadratic, best.value, scales, cutoff**0.5)
    profiler.add_branches(profiler.lowest, profiler.value, best.quadratic, axes)
    for rival in estimates[1:]:
        assert rival.quadratic is not None
        profiler.add_branches(rival.u, rival.value, rival.quadratic, axes)
    objective.evaluator.progress.report("profiling")
    with suppress(BudgetSpent):
        profiler.run()
    return profiler


@dataclass(frozen=True, eq=False)
class Profile:
    """What `profile` returns.

    Attributes:
        intervals: For each parameter: `estimate`, `lower` and `upper`, and in `lower_is` and `upper_is` what ends
            the interval: "crossing", "bound", "open" or "unfinished".
        curves: For each parameter, a table of its `value`, the `deviance` and the least `objective` there. A row
            of NaN marks a stretch between two optima that was not profiled.
        level: The intervals' confidence level.
        cutoff: The deviance at which an interval ends.
        simulator_runs: The runs that the profiles took.
        warnings: One a line, as in a result.
    """

    intervals: pd.DataFrame
    curves: Mapping[str, pd.DataFrame]
    level: float
    cutoff: float
    simulator_runs: int
    warnings: str

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters that were profiled."""
        return tuple(self.curves)

    def __repr__(self) -> str:
        title = f"{100 * self.level:g}% profile-likelihood intervals, from {self.simulator_runs:,} runs"
        return f"{title}\n{self.intervals}\n{self.warnings}".rstrip()


def profile(
    problem: Problem,
    result: Result,
    parameters: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    objective: str | None = None,
    seed: int | None = None,
    max_runs: int | None = None,
    workers: int = 1,
    executor: Any = None,
    store: str | PathLike[str] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
) -> Profile:
    """Profile-likelihood curves and intervals.

    Each parameter is held at one value after another, and the others are refitted. Its interval holds the values
    whose deviance, twice the fall in log-likelihood, is within the χ² cutoff. It need not be symmetric.

    Args:
        problem: The problem that was calibrated.
        result: Its result by any method, or the path of a saved one. The profiles start from its optima.
        parameters: The name or names to profile. The default is all.
        level: The intervals' confidence level, between 0 and 1.
        objective: What the refits minimise. The default is the result's, or else "likelihood".
        seed: The seed of the runs. The default is the result's.
        max_runs: The most simulator runs. The default is 10,000, plus 4,000 × free parameters × profiled ones.
        workers: The number of processes that run the simulator.
        executor: An executor that runs it instead, as in `calibrate`.
        store: A file that keeps every run, so that a repeated or interrupted call reuses them.
        timeout: The seconds after which a run is stopped and counted as failed.
        progress: Whether to show progress. The default is that of `calibrate`.

    Returns:
        A `Profile`, with the table `intervals` and a table in `curves` for each parameter.

    Example:
        >>> cases = bc.targets.Binomial(3, n=100)
        >>> problem = bc.Problem(lambda params: {"cases": params["p"]}, {"p": (0, 1)}, {"cases": cases})
        >>> found = bc.profile(problem, bc.calibrate(problem, "bfgs", seed=1))
        >>> found.intervals.loc["p", ["lower", "estimate", "upper"]].astype(float).round(2).tolist()
        [0.01, 0.03, 0.08]
    """
    model, view, level = model_of(problem), ResultView(result), read_level(level)
    refuse_process_noise("A profile", model.noise)
    space, cutoff = model.space, float(scipy.special.chdtri(1, 1 - level))
    space.require_continuous(
        "A profile", "Hold the parameter fixed, as randint(3, 4) does at 3, and profile the others at each value."
    )
    if left_over := [name for name in space.remainders if name in np.ravel(np.asarray(parameters, dtype=object))]:
        raise InputError(
            f"{left_over[0]!r} is 1 minus the other shares, so it has no profile of its own. "
            "Profile the others, or take its interval from the result's draws."
        )
    if lacking := [name for name in space.names if name not in view.names]:
        raise InputError(f"The result has no estimate of {listed(lacking)}. Give the problem that was calibrated.")
    axes = [space.names.index(name) for name in chosen("free parameter", parameters, space.names)]
    x = _starts(view)[:, [view.names.index(name) for name in space.names]]
    budget = 10_000 + 4000 * space.size * len(axes) if max_runs is None else whole_number("max_runs", max_runs)
    seeds = Seeds(read_seed(int(view.attrs["seed"]) if seed is None else seed))
    where = {"workers": workers, "executor": executor, "store": store, "timeout": timeout}
    with open_evaluator(model, seeds, budget, "profile", progress, **where) as evaluator:
        function = ObjectiveFunction(
            evaluator, view.attrs.get("objective", "likelihood") if objective is None else objective
        )
        try:
            u = function.coordinates.from_user(np.clip(x, space.low, space.high))
            found = _profiles_about(function, u, axes, cutoff)
        except BudgetSpent:
            raise InputError(f"max_runs is {budget:,}, too few to begin a profile. Give more.") from None
        finally:
            evaluator.first_runs.require_a_success()
        notices = [*found.notices, *evaluator.notices]
    if found.gain > _NOTABLE_GAIN and view.attrs.get("objective") == function.name:
        text = (
            f"The profiles are about {space.params(found.estimate)}, which fits better than the result's estimate by "
            f"{found.gain:.3g} in log-likelihood. Calibrate again with an optimiser and start= there."
        )
        notices.append(Notice("better-optimum", text))
    for notice in notices:
        warnings.warn(str(notice), CalibrationWarning, stacklevel=2)
    intervals, curves = _tables(found, space.names)
    return Profile(intervals, curves, level, cutoff, evaluator.runs, "\n".join(map(str, notices)))


def _starts(view: ResultView) -> Array:
    """An optimiser's optima. For another method, its best point and some far-flung draws, which may lead to others."""
    if "optima" in view.groups.get("history", {}):
        return optima(view)
    x = np.vstack([view.point, view.draws])
    return x[farthest_first(x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1), _STARTS)]


def _tables(found: Profiles, names: Sequence[str]) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    rows, curves = [], {}
    for axis, curve in found.curves.items():
        rows.append((names[axis], found.estimate[axis], curve.pieces[0][0], curve.pieces[-1][1], *curve.ends))
        objective = found.value + found.scales[axis] * curve.deviances / 2
        curves[names[axis]] = pd.DataFrame({"value": curve.values, "deviance": curve.deviances, "objective": objective})
    columns = ["parameter", "estimate", "lower", "upper", "lower_is", "upper_is"]
    return pd.DataFrame(rows, columns=columns).set_index("parameter"), curves
