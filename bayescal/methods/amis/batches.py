"""Getting a stage's draws run, in whole batches that they share with the mode search."""

import numpy as np

from bayescal.methods.amis.density import Density, Points
from bayescal.methods.amis.mode_search import Mode
from bayescal.methods.amis.proposal import Bounded
from bayescal.numerics.arrays import Array
from bayescal.numerics.lockstep import Lockstep, Search

# The most points that are drawn to get a stage's past the constraint.
_MOST_DRAWS = 2**20


class DrawSequence:
    """A proposal's draws in one fixed order, however many are taken at a time.

    So a calibration for more effective draws asks for the same runs and then more, and can reuse a store.
    """

    def __init__(self, proposal: Bounded, density: Density, rng: np.random.Generator) -> None:
        self.proposal, self._density, self._seed = proposal, density, int(rng.integers(2**63))
        # The draws that may be run, and the position of each among all that were tried.
        self._scores, self._positions = np.empty((0, density.dimensions)), np.empty(0, dtype=int)
        self._tries = self._taken = 0

    def peek(self, size: int) -> Array:
        """The next draws that the bounds and the constraint allow. They are fewer only if those allow almost none."""
        wanted = self._taken + size
        while len(self._scores) < wanted and self._tries < max(_MOST_DRAWS, wanted):
            allowed_share = (len(self._scores) + 1) / (self._tries + 1)
            tries = min(int(1.02 * wanted / allowed_share) + 8, max(_MOST_DRAWS, wanted))
            scores = self.proposal.proposal.draw(tries, np.random.default_rng(self._seed))[self._tries :]
            kept = np.flatnonzero(self.proposal.holds(scores))
            kept = kept[self._density.allowed(scores[kept])]
            self._scores = np.concatenate([self._scores, scores[kept]])
            self._positions, self._tries = np.concatenate([self._positions, self._tries + kept]), tries
        return self._scores[self._taken : wanted]

    def take(self, count: int) -> int:
        """Pass over that many allowed draws. Returns how many were tried to get them."""
        before, self._taken = self._positions[self._taken - 1] if self._taken else -1, self._taken + count
        return int(self._positions[self._taken - 1] - before) if count else 1


class BatchScheduler:
    """Every batch is a multiple of `batch` points, so that that many workers all stay busy.

    A mode search that is under way puts its points into each batch, and the stage's draws fill the rest.
    """

    def __init__(self, density: Density, batch: int) -> None:
        self.batch, self.modes = batch, list[Mode]()
        self._density, self._search = density, Lockstep[list[Mode]]()

    @property
    def searching(self) -> bool:
        return bool(self._search)

    def start_search(self, search: Search[list[Mode]]) -> None:
        self._search.add(search)

    def finish_search(self) -> None:
        while self.searching and self._density.remaining > 0:
            self._density.report("searching for other modes", 2 * len(self._asked))
            self.run(self._asked[:0])

    def room(self, wanted: int) -> int:
        """How many draws the next batch has room for. While a search goes on, batches are as small as they can be."""
        shared = len(self._asked)
        wanted = min(wanted, max(self.batch // 2, shared // 2)) if shared else wanted
        return max(-(-(shared + wanted) // self.batch), 1) * self.batch - shared

    def run_about(self, size: int, scores: Array) -> Points:
        """About `size` of the points, in whole batches. Give a batch more than that, to fill the last."""
        parts, done = list[Points](), 0
        while not parts or (done < min(size - self.batch // 2, len(scores)) and self._density.remaining > 0):
            room = self.room(max(size - done - self.batch // 2, 1))
            parts.append(self.run(scores[done : done + room]))
            done += room
        return Points.joined(parts)

    def run(self, scores: Array) -> Points:
        points, own = self._density.evaluate(np.concatenate([scores, self._asked])), len(scores)
        if self._search and len(points) == own + len(self._asked):
            self._search.send(points[own:])
            while self._search.results:
                self.modes += self._search.results.popitem()[1]
        return points[:own]

    @property
    def _asked(self) -> Array:
        return self._search.asked if self._search else np.empty((0, self._density.dimensions))
