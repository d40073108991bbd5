"""Profile-likelihood curves and intervals."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.arrays import Array
from bayescal.calibrate import model_of, open_evaluator, read_seed
from bayescal.checks import listed, whole_number
from bayescal.errors import CalibrationWarning, InputError, Notice
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.evaluation.seeds import Seeds
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.profile_job import Profiles, profiles_about
from bayescal.numerics.spreading import farthest_first
from bayescal.problem import Problem
from bayescal.regions import read_level
from bayescal.results.container import Result
from bayescal.results.optima import optima
from bayescal.results.reading import Reading, chosen

_STARTS = 4
_NOTABLE_GAIN = 0.1


@dataclass(frozen=True, eq=False)
class Profile:
    """What `profile` returns.

    Attributes:
        intervals: For each parameter: `estimate`, `lower` and `upper`, and in `lower_is` and `upper_is` what ends
            the interval: "crossing", "bound", "open" or "unfinished".
        curves: For each parameter, a table of its `value`, the `deviance` and the least `objective` there. A row
            of NaN marks a stretch between two optima that was not profiled.
        cutoff: The deviance at which an interval ends.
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
    """How well the targets can be fitted with each parameter held at other values, and the intervals that follow.

    Args:
        problem: The problem that was calibrated.
        result: Its result by any method, or the path of a saved one. The profiles start from its optima.
        parameters: Those to profile. The default is all.
        objective: The default is the result's, or else "likelihood".
        seed: The default is the result's.

    The other arguments are those of `calibrate`.
    """
    model, reading, level = model_of(problem), Reading(result), read_level(level)
    space, cutoff = model.space, float(scipy.special.chdtri(1, 1 - level))
    if lacking := [name for name in space.names if name not in reading.names]:
        raise InputError(f"The result has no estimate of {listed(lacking)}. Give the problem that was calibrated.")
    axes = [space.names.index(name) for name in chosen("free parameter", parameters, space.names)]
    x = _starts(reading)[:, [reading.names.index(name) for name in space.names]]
    budget = 10_000 + 4000 * space.size * len(axes) if max_runs is None else whole_number("max_runs", max_runs)
    seeds = Seeds(read_seed(int(reading.attrs["seed"]) if seed is None else seed))
    where = {"workers": workers, "executor": executor, "store": store, "timeout": timeout}
    with open_evaluator(model, seeds, budget, "profile", progress, **where) as evaluator:
        surface = Surface(evaluator, reading.attrs.get("objective", "likelihood") if objective is None else objective)
        try:
            found = profiles_about(
                surface, surface.coordinates.from_user(np.clip(x, space.low, space.high)), axes, cutoff
            )
        except BudgetSpent:
            raise InputError(f"max_runs is {budget:,}, too few to begin a profile. Give more.") from None
        finally:
            evaluator.first_runs.require_a_success()
        notices = [*found.notices, *evaluator.notices]
    if found.gain > _NOTABLE_GAIN and reading.attrs.get("objective") == surface.objective.name:
        text = (
            f"The profiles are about {space.params(found.estimate)}, which fits better than the result's estimate by "
            f"{found.gain:.3g} in log-likelihood. Calibrate again with an optimiser and start= there."
        )
        notices.append(Notice("better-optimum", text))
    for notice in notices:
        warnings.warn(str(notice), CalibrationWarning, stacklevel=2)
    intervals, curves = _tables(found, space.names)
    return Profile(intervals, curves, level, cutoff, evaluator.runs, "\n".join(map(str, notices)))


def _starts(reading: Reading) -> Array:
    """An optimiser's optima. For another method, its best point and some far-flung draws, which may lead to others."""
    if "optima" in reading.groups.get("history", {}):
        return optima(reading)
    x = np.vstack([reading.point, reading.draws])
    return x[farthest_first(x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1), _STARTS)]


def _tables(found: Profiles, names: Sequence[str]) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    rows, curves = [], {}
    for axis, curve in found.curves.items():
        rows.append((names[axis], found.estimate[axis], curve.pieces[0][0], curve.pieces[-1][1], *curve.ends))
        objective = found.value + found.scales[axis] * curve.deviances / 2
        curves[names[axis]] = pd.DataFrame({"value": curve.values, "deviance": curve.deviances, "objective": objective})
    columns = ["parameter", "estimate", "lower", "upper", "lower_is", "upper_is"]
    return pd.DataFrame(rows, columns=columns).set_index("parameter"), curves
