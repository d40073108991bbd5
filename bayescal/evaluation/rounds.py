"""The evaluator for a simulator that is run elsewhere, where each batch costs the user hours or days."""

from collections.abc import Callable

import numpy as np

from bayescal.evaluation.evaluator import Batch, Evaluator
from bayescal.numerics.arrays import Array


class RoundEvaluator(Evaluator):
    """Hands each batch to its runner whole, with a call for each row, and makes no batch for a check of its own."""

    in_rounds = True
    _side_job: tuple[Array, Callable[[Array], object]] | None = None

    @property
    def remaining(self) -> int:
        return super().remaining - (len(self._side_job[0]) if self._side_job else 0)

    def add_to_next_batch(self, x: Array, receive: Callable[[Array], object]) -> None:
        """Run `x` with the next batch, if there is one, and pass its runs' numbers to `receive`."""
        self._side_job = x, receive

    def run(self, x: Array, *, n: int | None = None, streams: Array | None = None) -> Batch:
        if self._side_job is None or streams is not None or not len(x):
            return super().run(x, n=n, streams=streams)
        (extra, receive), self._side_job = self._side_job, None
        both, own = super().run(np.concatenate([extra, x]), n=n), slice(len(extra), None)
        receive(both.runs[: len(extra)])
        return Batch(both.x[own], both.runs[own], both.log_likelihood[own])

    def check_repeatable(self, if_unknown: bool = True) -> None:
        """The answers are kept, so the calibration can be repeated whether or not the simulator heeds its seed."""

    def repeat_one_run(self) -> None:
        return None

    def _sub_batch_size(self, wanted: int) -> int:
        return min(wanted, self.remaining)

    def _run_sub_batch(self, x: Array, n: int | None, streams: Array | None) -> Array:
        return self._run_blocks(x, n, streams, 1)[0]
