"""The source of randomness that a model's `lives` is given."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.checks import spelling_hint
from bayescal.laws import Bernoulli, Categorical, Poisson
from bayescal.microsimulation.errors import MicrosimulationError
from bayescal.microsimulation.request import Request, is_law


class Draw:
    """Draws from the model's laws by name, for `n` lives at once. `rng` is for what no parameter touches."""

    def __init__(
        self, laws: Mapping[str, Any], n: int, uniforms: Callable[[str], Array], rng: np.random.Generator
    ) -> None:
        self.n, self.rng = n, rng
        self._laws, self._uniforms = laws, uniforms
        self._kinds: dict[str, type] = {}

    def __call__(
        self, name: str, *, where: Any = None, index: Any = None, given: Mapping[str, Any] | None = None
    ) -> Array:
        """A new value for each life.

        Args:
            name: A key of the model's laws.
            where: Which lives draw. The rest get 0, and the draw does not count in their likelihood ratio.
            index: Each life's position in the law's array arguments; a tuple for several axes.
            given: Each life's covariates, by name, for a law that is a function of them.
        """
        if not isinstance(name, str) or name not in self._laws:
            raise MicrosimulationError(f"draw({name!r}) names no law. {spelling_hint(name, self._laws)}")
        if not isinstance(given, Mapping | None):
            raise MicrosimulationError(f"draw({name!r}) has given={repr(given)[:60]}. Give a dict of covariates.")
        rows: Any = slice(None) if where is None else np.flatnonzero(self._mask(name, where))
        # Taken even for lives that do not draw, so that runs with the same seed stay in step.
        u = self._uniforms(name)[rows]
        if not len(u):
            return np.zeros(self.n, self._kinds.get(name) or _kind_of(self._laws[name], given or {}))
        axes = () if index is None else index if isinstance(index, tuple) else (index,)
        request = Request(
            name,
            len(u),
            tuple(self._positions(name, self._by_life(name, "index", axis)[rows]) for axis in axes),
            {key: np.array(self._by_life(name, key, values)[rows]) for key, values in (given or {}).items()},
        )
        values = self._values(request, u, rows)
        self._kinds[name] = values.dtype.type
        if where is None:
            return values
        spread = np.zeros(self.n, values.dtype)
        spread[rows] = values
        return spread

    def _values(self, request: Request, u: Array, rows: Any) -> Array:
        return request.values(self._laws, u)

    def _by_life(self, name: str, argument: str, values: Any) -> Array:
        array = np.asarray(values)
        if array.ndim and len(array) != self.n:
            raise MicrosimulationError(
                f"draw({name!r}) has {argument} of shape {array.shape}, but there are {self.n} lives. "
                "Give one value, or one for each of draw.n lives."
            )
        return array if array.ndim else np.broadcast_to(array, self.n)

    def _mask(self, name: str, where: Any) -> Array:
        mask = self._by_life(name, "where", where)
        if mask.ndim > 1 or (mask.dtype != bool and not np.isin(mask, (0, 1)).all()):
            raise MicrosimulationError(f"draw({name!r}) has where={mask!r}. Give True or False for each life.")
        return mask

    @staticmethod
    def _positions(name: str, index: Array) -> Array:
        kind = index.dtype.kind
        if index.ndim > 1 or not (kind in "iub" or (kind == "f" and (index == np.floor(index)).all())):
            raise MicrosimulationError(f"draw({name!r}) has index={index!r}. Give a whole number for each life.")
        return index.astype(np.intp)


class PlainUniforms:
    """A stream for each law, so that one law's extra draws do not shift another's under a common seed."""

    def __init__(self, n: int, rng: np.random.Generator) -> None:
        self._n, self._key = n, int(rng.integers(2**63))
        self._streams: dict[str, np.random.Generator] = {}

    def __call__(self, name: str) -> Array:
        if name not in self._streams:
            self._streams[name] = np.random.default_rng([self._key, *name.encode()])
        # Exactly 0 would give an infinite normal draw.
        return np.asarray(np.maximum(self._streams[name].random(self._n), 2.0**-54))


def _kind_of(entry: Any, given: Mapping[str, Any]) -> type:
    """The type of a draw that no life takes, so that `~` and indexing work on it all the same."""
    if not is_law(entry):
        with suppress(ArithmeticError, LookupError, TypeError, ValueError):
            entry = entry(**{key: np.atleast_1d(values)[:0] for key, values in given.items()})
    if isinstance(entry, Categorical | Poisson):
        return int
    return bool if isinstance(entry, Bernoulli) else float
