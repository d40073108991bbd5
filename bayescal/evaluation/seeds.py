"""Seeds. A run's seed depends on the calibration's seed and the run's number, and on nothing else."""

import numpy as np

from bayescal.numerics.arrays import Array

# Each use of the calibration's seed has a branch of its own.
_RUNS, _STREAMS, _METHOD, _RESULT = range(4)
_BITS = 2**64 - 1


class Seeds:
    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._run_key, self._stream_key = (
            self._branch(use).generate_state(1, np.uint64).item() for use in (_RUNS, _STREAMS)
        )

    def of_runs(self, runs: Array) -> list[int]:
        return [_splitmix(self._run_key, run) for run in runs.tolist()]

    def of_streams(self, streams: Array) -> list[int]:
        """Seeds that runs share on purpose, as common random numbers."""
        return [_splitmix(self._stream_key, int(stream)) for stream in streams.tolist()]

    def method_generator(self) -> np.random.Generator:
        return np.random.default_rng(self._branch(_METHOD))

    def result_generator(self) -> np.random.Generator:
        return np.random.default_rng(self._branch(_RESULT))

    def _branch(self, use: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(use,))


def _splitmix(key: int, counter: int) -> int:
    """The SplitMix64 generator at a given position: a SeedSequence for each run would cost 20 µs."""
    state = (key + counter * 0x9E3779B97F4A7C15) & _BITS
    state = ((state ^ (state >> 30)) * 0xBF58476D1CE4E5B9) & _BITS
    state = ((state ^ (state >> 27)) * 0x94D049BB133111EB) & _BITS
    # 63 bits fit the signed integers of SQLite and of other languages.
    return (state ^ (state >> 31)) >> 1
