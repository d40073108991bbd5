"""Sequential searches run side by side, so that their requests make whole batches."""

from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

import numpy as np

from bayescal.numerics.arrays import Array

T = TypeVar("T")


def in_lockstep(searches: Sequence[Generator[Array, Array, T]], function: Callable[[Array, Array], Array]) -> list[T]:
    """Run generators that yield rows of points and are sent their values, and give what each returns.

    `function` gets the number of the search that asks for each point, and the points.
    """
    results: dict[int, T] = {}
    answers: dict[int, Array | None] = dict.fromkeys(range(len(searches)))
    while True:
        requests = {}
        for number, answer in answers.items():
            try:
                requests[number] = searches[number].send(answer)  # type: ignore[arg-type]
            except StopIteration as stop:
                results[number] = stop.value
        if not requests:
            return [results[number] for number in range(len(searches))]
        sizes = [len(points) for points in requests.values()]
        values = function(np.repeat(list(requests), sizes), np.concatenate(list(requests.values())))
        answers = dict(zip(requests, np.split(values, np.cumsum(sizes)[:-1]), strict=True))
