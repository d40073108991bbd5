"""The check that earlier runs came from the simulator at hand: a few of them are run again.

The table's digits may be rounded, and the simulator may be stochastic. So where one repeat differs from the table,
more are made: one at the same values, to see whether there is noise, and the rest at values that round to the table's.
"""

from dataclasses import replace

import numpy as np

from bayescal.evaluation.evaluator import Evaluator
from bayescal.evaluation.rounds import RoundEvaluator
from bayescal.fit import EarlierRuns
from bayescal.numerics.arrays import Array
from bayescal.numerics.rounding import rounding_errors
from bayescal.problem.outputs import in_known_order
from bayescal.problem.outside import SetupError
from bayescal.targets.collection import counted
from bayescal.targets.labels import cell_label

# The earlier runs that are repeated: the two that fit best, and two more from all through.
_ROWS = 4
# Each is repeated up to this often, and the first two times at the very same values.
_REPEATS, _EXACT_REPEATS = 6, 2
_STEPS = (1, _EXACT_REPEATS, _REPEATS)
# Solvers on two machines may differ by this share of a value, or of its spread over the table.
_RTOL = 1e-5
# Under noise, a cell must be this many sds out in three of the four runs. Chance does that to 1 cell in 200,000.
_MOST_SDS = 4.0
# Rounded parameters move an output by at most a few times what the repeats at nearby values show.
_MOST_SDS_OF_ROUNDING = 15.0
# A grid's round values were not rounded, so no parameter is moved by more than this share of its prior's spread.
_MOST_JITTER = 0.05
# The best fit is sought among this many rows.
_ROWS_RANKED = 5000


class SameModelCheck:
    """`x` holds the runs to make, a set of `_ROWS` at a time. `judge` takes as many of them as were made."""

    def __init__(self, earlier: EarlierRuns, evaluator: Evaluator) -> None:
        self._earlier, self._evaluator, self._model = earlier, evaluator, evaluator.model
        self._rows = self._choose_rows()
        space, exact = self._model.space, earlier.x[self._rows]
        errors = np.column_stack([rounding_errors(column)[self._rows] for column in earlier.x.T])
        errors = np.minimum(errors, _MOST_JITTER * space.spreads) * ~space.is_whole
        self._rounded = bool((errors > _RTOL**2 * space.spreads).any())
        shifts = np.random.default_rng(0).uniform(-1, 1, (_REPEATS, *exact.shape))
        shifts[:_EXACT_REPEATS] = 0
        plain, moved = np.tile(exact, (_REPEATS, 1)), (exact + shifts * errors).reshape(-1, space.size)
        inside = ((moved > space.low) & (moved < space.high)) | (moved == plain)
        moved = np.where(inside, moved, plain)
        self.x = np.where(space.allowed(moved)[:, None], moved, plain)

    def run(self) -> EarlierRuns:
        """Make no more runs than it takes to be sure. Returns the earlier runs, without extra outputs that differ."""
        if isinstance(self._evaluator, RoundEvaluator):
            # There is no second chance, so all the repeats go with the method's first batch.
            affordable = [each for each in _STEPS if each * len(self._rows) <= self._evaluator.remaining // 2]
            if affordable:
                self._evaluator.add_to_next_batch(self.x[: affordable[-1] * len(self._rows)], self.judge)
            self._evaluator.output_labels.update(self._earlier.labels)
            return self._earlier
        runs = np.empty(0, dtype=int)
        for repeats in _STEPS:
            wanted = self.x[len(runs) : repeats * len(self._rows)]
            # The method must be left most of a small budget.
            if len(wanted) > self._evaluator.remaining // 2:
                break
            runs = np.concatenate([runs, self._evaluator.run(wanted).runs])
            if self.judge(runs):
                break
        return self._with_known_extras(runs)

    def judge(self, runs: Array) -> bool:
        """Whether these runs show it to be the same model. Raises SetupError if they show that it is not."""
        repeats = len(runs) // len(self._rows)
        outputs = self._evaluator.outputs(runs)
        agreed = True
        for name, target in self._model.targets.items():
            old = self._earlier.outputs[name].reshape(len(self._earlier.x), -1)
            new = outputs[name].reshape(repeats, len(self._rows), -1)
            for cell in np.flatnonzero(counted(target)).tolist():
                apart, certain = self._compare(old[:, cell], new[:, :, cell])
                if certain:
                    row = int(apart.argmax())
                    label = cell_label(target._axes, tuple(map(int, np.unravel_index(cell, target.observed.shape))))
                    raise self._refusal(
                        f"{name!r} at {label}" if label else repr(name), row, old[:, cell], new[:, row, cell]
                    )
                agreed &= not apart.any()
        return agreed

    def _compare(self, column: Array, new: Array) -> tuple[Array, bool]:
        """For one cell: which of the repeated runs differ from the table, and whether that is beyond doubt."""
        old, finite = column[self._rows], column[np.isfinite(column)]
        masked = np.ma.masked_invalid(new)
        slack = rounding_errors(column)[self._rows] + _RTOL * (np.abs(old) + (finite.std() if len(finite) else 0))
        if self._evaluator.in_rounds:
            # The new outputs have come through a file too.
            slack += rounding_errors(new.ravel()).reshape(new.shape).max(axis=0)
        # A run that fails now, or a log-likelihood of -inf, shows nothing.
        gap = np.ma.filled(np.abs(masked.mean(axis=0) - np.ma.masked_invalid(old)) - slack, 0)
        if len(new) < _EXACT_REPEATS:
            return gap > 0, False
        noisy = bool(np.ma.filled(np.abs(masked[0] - masked[1]) > _RTOL * slack, False).any())
        if len(new) < _REPEATS:
            return gap > 0, bool((gap > 0).any()) and not self._rounded and not noisy and self._is_smooth(new)
        sd = np.ma.filled(masked.std(axis=0, ddof=1), np.inf)
        if not noisy and self._is_smooth(new):
            # Four repeats say little of one run's sd, so it is taken to be no less than is usual for the cell.
            size = np.maximum(np.abs(old), np.finfo(float).tiny)
            with np.errstate(over="ignore", invalid="ignore"):
                apart = gap > _MOST_SDS_OF_ROUNDING * np.fmax(sd, np.median(sd / size) * size)
            return apart, bool(apart.any())
        # Small counts can repeat by chance, and then one step between two values stands in for their sd.
        step = np.diff(np.unique(np.append(finite, masked.compressed()))).min(initial=np.inf) if not sd.all() else 0
        apart = gap > _MOST_SDS * np.sqrt(1 + 1 / len(new)) * np.where(sd > 0, sd, step)
        return apart, bool(apart.sum() >= max(len(apart) - 1, 3))

    @staticmethod
    def _is_smooth(new: Array) -> bool:
        """Whether a cell's values have so many digits that noise could not have given the same ones twice."""
        values = new[0][np.isfinite(new[0]) & (new[0] != 0)]
        return len(np.unique(values)) > 1 and bool((rounding_errors(values) < _RTOL**2 * np.abs(values)).all())

    def _choose_rows(self) -> Array:
        earlier, model = self._earlier, self._model
        rows = np.unique(np.linspace(0, len(earlier.x) - 1, _ROWS_RANKED).astype(int))
        outputs = {name: earlier.outputs[name][rows] for name in model.targets}
        fits = model.targets.log_likelihood(outputs, model.space.columns(earlier.x[rows]))
        ranked = rows[np.argsort(-np.nan_to_num(fits, nan=-np.inf), kind="stable")]
        # The table may have been made by one model at first, and by another later.
        chosen = dict.fromkeys([*ranked[:2].tolist(), int(rows[0]), int(rows[-1]), *ranked[2:_ROWS].tolist()])
        return np.array(list(chosen)[:_ROWS])

    def _with_known_extras(self, runs: Array) -> EarlierRuns:
        earlier, evaluator = self._earlier, self._evaluator
        outputs, now = {name: earlier.outputs[name] for name in self._model.targets}, evaluator.outputs(runs)
        for name in self._model.extras:
            if name in earlier.outputs and name in now and earlier.outputs[name].shape[1:] == now[name].shape[1:]:
                own = {name: earlier.labels[name]} if name in earlier.labels.keys() & evaluator.output_labels else None
                outputs[name] = in_known_order({name: earlier.outputs[name]}, own, evaluator.output_labels)[name]
        return replace(earlier, outputs=outputs)

    def _refusal(self, cell: str, row: int, old: Array, new: Array) -> SetupError:
        params = self._model.space.params(self.x[row])
        where = ", ".join(f"{name}={value:.6g}" for name, value in params.items())
        low, high = np.nanmin(new), np.nanmax(new)
        now = f"{low:.6g}" if f"{low:.6g}" == f"{high:.6g}" else f"from {low:.6g} to {high:.6g}"
        return SetupError(
            f"The earlier runs do not come from this simulator. At {where}, they have {old[self._rows[row]]:.6g} for "
            f"{cell}, and the simulator gives {now}. Check the model's version, its fixed values, and the columns' "
            "units, or leave runs= out."
        )
