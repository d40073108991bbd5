"""How many parameter sets go to the simulator, and to the runner, at once.

No size depends on the workers or the clock, because rounding and a vectorised simulator's random numbers
depend on the sizes.
"""

from dataclasses import replace

from bayescal.model import Failure

_BLOCK = 128
_SLAB = 2048


class Blocks:
    def __init__(self, vectorized: bool) -> None:
        self.size = _BLOCK if vectorized else 1
        self._rows = self._wasted = 0

    def slab(self, wanted: int, budget_left: int) -> int:
        """While the budget could not pay for running failed blocks again, it is staked a little at a time."""
        cautious = self.size > 1 and 2 * wanted > budget_left
        return min(_SLAB, budget_left, max(1, self._rows // _BLOCK) * _BLOCK if cautious else _SLAB)

    def note(self, rows: int, in_failed_blocks: int) -> None:
        """Once blocks fail more often than not, sets are run alone."""
        self._rows += rows
        self._wasted += in_failed_blocks
        if self._wasted > _BLOCK and 2 * self._wasted > self._rows:
            self.size = 1


def in_its_block(failure: Failure) -> Failure:
    return replace(failure, message=f"{failure.message} (somewhere in its block; no run was left to try it alone)")
