"""Drawing a stage's points and getting them evaluated, in whole waves."""

import contextlib

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.importance.climbing import Peak, Search
from bayescal.numerics.importance.density import Density, Points
from bayescal.numerics.proposal import Proposal

_MOST_DRAWS = 2**20


class Courier:
    """Every batch is a multiple of `wave` points, so that that many workers all stay busy.

    A search under way gets its few points into each wave, and the stage's own fill the rest.
    """

    def __init__(self, density: Density, wave: int, rng: np.random.Generator) -> None:
        self.wave, self.peaks = wave, list[Peak]()
        self._density, self._rng = density, rng
        self._search: Search[list[Peak]] | None = None
        self._asked = np.empty((0, density.dimensions))

    @property
    def searching(self) -> bool:
        return self._search is not None

    def take_along(self, search: Search[list[Peak]]) -> None:
        with contextlib.suppress(StopIteration):
            self._asked, self._search = next(search), search

    def finish_search(self) -> None:
        while self.searching and self._density.remaining > 0:
            self._deliver(self._asked[:0])

    def stage(self, proposal: Proposal, size: int) -> tuple[Points, int]:
        """About `size` evaluated points, and how many were drawn to get that many past the constraint."""
        size = min(size, self._density.remaining)
        scores, positions = self._allowed_draws(proposal, size + self.wave)
        parts, done = [self._density.evaluate(scores[:0])], 0
        # Once riders have taken some places, a stage ends a little short rather than nearly a wave long.
        while done < min(size - (spare := self.wave // 2 if done else 0), len(scores)) and self._density.remaining > 0:
            wanted = len(self._asked) + (1 if self.searching else size - done - spare)
            room = -(-wanted // self.wave) * self.wave - len(self._asked)
            parts.append(self._deliver(scores[done : done + room]))
            done += len(parts[-1])
        return Points.joined(parts), int(positions[done - 1]) + 1 if done else 1

    def _deliver(self, scores: Array) -> Points:
        points, own = self._density.evaluate(np.concatenate([scores, self._asked])), len(scores)
        if self._search is not None and len(points) == own + len(self._asked):
            try:
                self._asked = self._search.send(points[own:].log_posterior)
            except StopIteration as end:
                self._asked, self._search, self.peaks = self._asked[:0], None, end.value
        return points[:own]

    def _allowed_draws(self, proposal: Proposal, size: int) -> tuple[Array, Array]:
        tries = size
        while True:
            scores = proposal.draw(tries, self._rng)
            positions = np.flatnonzero(self._density.allowed(scores))
            if len(positions) >= size or tries >= max(_MOST_DRAWS, size):
                return scores[positions[:size]], positions[:size]
            tries = min(int(1.2 * tries * size / (len(positions) + 1)), max(_MOST_DRAWS, size))
