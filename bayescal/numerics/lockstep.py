"""Sequential searches, written as generators and run side by side, so that their requests make whole batches.

A search yields rows of points, is sent their values, and at its end returns its result.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from bayescal.numerics.arrays import Array

T = TypeVar("T")
Search = Generator[Array, Any, T]


class Lockstep(Generic[T]):
    """The searches under way. Evaluate the rows of `asked`, and `send` their values, until there are none.

    Searches are numbered as they are added. `results` holds, by number, what the finished ones returned.
    """

    def __init__(self, searches: Sequence[Search[T]] = ()) -> None:
        self.results: dict[int, T] = {}
        self._searches: list[Search[T]] = []
        self._requests: dict[int, Array] = {}
        for search in searches:
            self.add(search)

    def __len__(self) -> int:
        return len(self._requests)

    def add(self, search: Search[T]) -> None:
        self._searches.append(search)
        self._advance(len(self._searches) - 1, None)

    @property
    def asked(self) -> Array:
        return np.concatenate(list(self._requests.values()))

    @property
    def askers(self) -> Array:
        """For each row of `asked`, the number of the search that asks for it."""
        return np.repeat(list(self._requests), [len(points) for points in self._requests.values()])

    def send(self, values: Any) -> None:
        start = 0
        for number, points in list(self._requests.items()):
            self._advance(number, values[start : start + len(points)])
            start += len(points)

    def _advance(self, number: int, values: Any) -> None:
        try:
            self._requests[number] = self._searches[number].send(values)
        except StopIteration as stop:
            self._requests.pop(number, None)
            self.results[number] = stop.value


def in_lockstep(searches: Sequence[Search[T]], function: Callable[[Array, Array], Any]) -> list[T]:
    """What each search returns. `function` gets the number of the search that asks for each point, and the points."""
    running = Lockstep(searches)
    while running:
        running.send(function(running.askers, running.asked))
    return [running.results[number] for number in range(len(searches))]


def side_by_side(searches: Sequence[Search[T]]) -> Search[list[T]]:
    """One search that asks for the points of all of these, and returns what each of them does."""
    running = Lockstep(searches)
    while running:
        running.send((yield running.asked))
    return [running.results[number] for number in range(len(searches))]


def with_values(search: Search[T], function: Callable[[Any], Any]) -> Search[T]:
    """The same search, for which `function` first converts whatever is sent."""
    running = Lockstep([search])
    while running:
        running.send(function((yield running.asked)))
    return running.results[0]
