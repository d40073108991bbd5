"""Calls travel to workers in chunks, sized by how long runs take."""

import math
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.problem.model import TRIES, Call, Failure, Outcome

# Bounds the size of a message, however quick the runs are.
_MAX_CHUNK_CALLS = 1024
# The weight that earlier timings keep at each new one, so the mean follows about the last ten chunks.
_TIMING_DECAY = 0.9
# A chunk holds at most this many times the calls timed so far, in case those were unusually quick.
_MAX_GROWTH = 4
# Chunks shrink to no less than this share of the full size, below which messages cost more than they save.
_MIN_CHUNK_SHARE = 1 / 8


class Chunk(NamedTuple):
    """Calls in a few arrays: pickling each by itself would cost more than a quick run does."""

    x: Array
    ends: list[int]
    seeds: list[int]
    n: list[int | None]

    @classmethod
    def of(cls, calls: Sequence[Call]) -> "Chunk":
        ends = np.cumsum([len(call.x) for call in calls]).tolist()
        x = np.concatenate([call.x for call in calls])
        return cls(x, ends, [call.seed for call in calls], [call.n for call in calls])

    def calls(self) -> list[Call]:
        spans = zip([0, *self.ends], self.ends, self.seeds, self.n, strict=False)
        return [Call(self.x[start:end], seed, n) for start, end, seed, n in spans]


class ChunkResult(NamedTuple):
    """The next outcomes of a chunk, in order. Single runs of one form are joined into one outcome."""

    outcomes: list[Outcome]
    joined: bool
    seconds: float
    # Whether these runs wrote a file or started a program, and whether threads drew on a global generator.
    used_files: bool = False
    used_global_generators: bool = False

    @classmethod
    def of(cls, outcomes: list[Outcome], seconds: float, used_files: bool) -> "ChunkResult":
        if len(outcomes) > 1 and all(each.failure is None and each.labels == outcomes[0].labels for each in outcomes):
            columns = {name: [each.outputs[name] for each in outcomes] for name in outcomes[0].outputs}
            if all(len(rows[0]) == 1 and len({row.shape for row in rows}) == 1 for rows in columns.values()):
                outputs = {name: np.concatenate(rows) for name, rows in columns.items()}
                return cls([Outcome(outputs, None, outcomes[0].labels)], True, seconds, used_files)
        return cls(outcomes, False, seconds, used_files)

    def split(self) -> list[Outcome]:
        if not self.joined:
            return self.outcomes
        ((outputs, _, labels, *_),) = self.outcomes
        by_run = zip(*(values[:, None] for values in outputs.values()), strict=True)
        return [Outcome(dict(zip(outputs, rows, strict=True)), None, labels) for rows in by_run]


class ChunkSizer:
    """Sizes chunks to take about `chunk_seconds`, from recent timings. Sizes never affect a result."""

    def __init__(self, chunk_seconds: float) -> None:
        self._chunk_seconds = chunk_seconds
        self._calls = self._seconds = 0.0

    def note(self, calls: int, seconds: float) -> None:
        self._calls = _TIMING_DECAY * self._calls + calls
        self._seconds = _TIMING_DECAY * self._seconds + seconds

    @property
    def known(self) -> bool:
        return self._calls > 0

    @property
    def slow(self) -> bool:
        return self._seconds > self._chunk_seconds * self._calls

    def size(self, waiting: int, workers: int) -> int:
        """Guided self-scheduling (Polychronopoulos and Kuck 1987): chunks shrink, so workers finish together."""
        if not self.known:
            return 1
        in_time = self._chunk_seconds * self._calls / max(self._seconds, 1e-9)
        most = min(in_time, _MAX_GROWTH * self._calls, _MAX_CHUNK_CALLS)
        worth_sending = min(most * _MIN_CHUNK_SHARE, math.ceil(waiting / workers))
        return max(1, int(min(most, max(waiting / (2 * workers), worth_sending))))


class CallQueue:
    """The positions of the calls that no worker has yet."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self.calls = calls
        self._waiting = deque(range(len(calls)))
        self._losses: Counter[int] = Counter()

    def __len__(self) -> int:
        return len(self._waiting)

    def take(self, size: int) -> list[int]:
        """Up to `size` positions. A call whose worker died goes alone, to show whether it caused the crash."""
        taken = [self._waiting.popleft()]
        while len(taken) < size and self._waiting and not (self.was_lost(taken[0]) or self.was_lost(self._waiting[0])):
            taken.append(self._waiting.popleft())
        return taken

    def chunk(self, positions: Sequence[int]) -> Chunk:
        return Chunk.of([self.calls[at] for at in positions])

    def was_lost(self, position: int) -> bool:
        return position in self._losses

    def put_back(self, positions: Sequence[int]) -> None:
        self._waiting.extendleft(reversed(positions))

    def suspect(self, positions: Sequence[int]) -> None:
        """Queue again the calls of a lost worker, with all their tries, since they may only have been waiting there."""
        self._losses.update(dict.fromkeys(positions, 0))
        self.put_back(positions)

    def lost(self, positions: Sequence[int], how: str) -> list[tuple[int, Outcome]]:
        """Queue these calls again, and return the failures of those that have had all their tries."""
        self._losses.update(positions)
        self.put_back([at for at in positions if self._losses[at] < TRIES])
        crash = Outcome({}, Failure("crash", f"a crash on each of {TRIES} tries: its worker {how}"))
        return [(at, crash) for at in positions if self._losses[at] >= TRIES]
