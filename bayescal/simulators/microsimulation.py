"""A model of independent lives as a simulator, and the random draws that it is given."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.checks import listed, spelling_hint, whole_number
from bayescal.errors import InputError, SimulatorError
from bayescal.numerics.arrays import Array
from bayescal.simulators.laws.base import Law
from bayescal.simulators.laws.discrete import Bernoulli, Categorical, Poisson

# Lives in one call of the user's `lives`, so that each of its arrays of floats stays within 8 MB.
_MOST_AT_ONCE = 2**20


class MicrosimulationError(SimulatorError, InputError):
    """The model's laws, draws or outcomes are written in a way that cannot work."""


def _is_law(entry: Any) -> bool:
    return hasattr(entry, "ppf") and (hasattr(entry, "logpdf") or hasattr(entry, "logpmf"))


def log_density(law: Any, x: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(law.logpdf(x) if hasattr(law, "logpdf") else law.logpmf(x), dtype=float)


@dataclass(frozen=True)
class DrawRequest:
    """One call of `draw`. `index` and `given` hold a value for each of the `size` lives that take part."""

    name: str
    size: int
    index: tuple[Array, ...]
    given: Mapping[str, Array]

    @property
    def kind(self) -> tuple[Any, ...]:
        """Requests of one kind can be joined."""
        return self.name, len(self.index), *((key, values.shape[1:]) for key, values in self.given.items())

    @classmethod
    def join(cls, parts: "Sequence[DrawRequest]") -> "DrawRequest":
        index = tuple(np.concatenate(axis) for axis in zip(*(part.index for part in parts), strict=True))
        given = {key: np.concatenate([part.given[key] for part in parts]) for key in parts[0].given}
        return cls(parts[0].name, sum(part.size for part in parts), index, given)

    def take(self, rows: Array) -> "DrawRequest":
        given = {key: values[rows] for key, values in self.given.items()}
        return DrawRequest(self.name, len(rows), tuple(axis[rows] for axis in self.index), given)

    def values(self, laws: Mapping[str, Any], u: Array) -> Array:
        values = np.asarray(self.law(laws[self.name]).ppf(u))
        if values.shape != u.shape:
            raise self._error(f"got shape {values.shape} for {len(u)} lives. Its law's ppf must work elementwise")
        if values.dtype.kind == "f" and np.isnan(values).any():
            raise ValueError(f"The law {self.name!r} drew NaN. Check its arguments.")
        return values

    def law(self, entry: Any) -> Any:
        """The law of each life, from the entry that `laws` gave for this name."""
        if _is_law(entry):
            if self.given:
                raise self._error(f"has given={listed(self.given)}, but its law is not a function of covariates")
            return self._picked(entry, None)
        law = self._called(entry, self.given)
        if not self.index:
            if isinstance(law, Law) and law._groups not in ((), (1,), (self.size,)):
                raise self._error(f"has a law with arguments of shape {law._groups}. Give one value for each life")
            return law
        if not isinstance(law, Law):
            raise self._error("has both index= and given= for a law of your own. Pass the group as a covariate")
        # The arguments that do not shrink along with the covariates are the ones to pick from.
        alone = self._called(entry, {name: values[:1] for name, values in self.given.items()})
        return self._picked(law, [name for name in law._arguments if alone._shape_of(name) not in ((), (1,))])

    def _called(self, entry: Any, given: Mapping[str, Array]) -> Any:
        try:
            law = entry(**given)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:
                raise
            raise self._error(f"cannot call its law ({error}). Name each of its covariates in given=") from None
        if not _is_law(law):
            raise self._error(f"got {repr(law)[:60]} from its function of covariates. Return a law")
        return law

    def _picked(self, law: Any, among: list[str] | None) -> Any:
        """Each life's law, by its index into the array arguments that `among` names, or into all of them."""
        if not isinstance(law, Law):
            groups = np.shape(law.ppf(0.5))
        else:
            groups = law._groups if among is None else np.broadcast_shapes(*map(law._shape_of, among))
        if not groups or (groups == (1,) and not self.index):
            return law
        if len(self.index) != len(groups):
            raise self._error(
                f"has a law with arguments of shape {groups}, and {len(self.index)} index arrays. "
                "Give index= with each life's position, as a tuple if there are several axes"
            )
        for positions, length in zip(self.index, groups, strict=True):
            if positions.min() < 0 or positions.max() >= length:
                raise self._error(
                    f"has an index from {positions.min()} to {positions.max()}, but its law has {length} groups. "
                    f"Give positions from 0 to {length - 1}"
                )
        return law._pick(self.index, among) if isinstance(law, Law) else _OwnLawByGroup(law, groups, self.index)

    def _error(self, complaint: str) -> MicrosimulationError:
        return MicrosimulationError(f"draw({self.name!r}) {complaint}.")


@dataclass(frozen=True)
class _OwnLawByGroup:
    """A user's law with array arguments. They cannot be indexed, so it computes every group and picks each life's."""

    law: Any
    groups: tuple[int, ...]
    index: tuple[Array, ...]

    def ppf(self, u: Array) -> Array:
        return self._own(self.law.ppf(self._against_groups(u)))

    def logpdf(self, x: Array) -> Array:
        return self._own(log_density(self.law, self._against_groups(x)))

    def _against_groups(self, values: Array) -> Array:
        return values.reshape(-1, *[1] * len(self.groups))

    def _own(self, table: Array) -> Array:
        return np.asarray(table[(np.arange(len(table)), *self.index)])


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

        Returns:
            An array of `n` values.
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
        request = DrawRequest(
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

    def _values(self, request: DrawRequest, u: Array, rows: Any) -> Array:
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
    if not _is_law(entry):
        with suppress(ArithmeticError, LookupError, TypeError, ValueError):
            entry = entry(**{key: np.atleast_1d(values)[:0] for key, values in given.items()})
    if isinstance(entry, Categorical | Poisson):
        return int
    return bool if isinstance(entry, Bernoulli) else float


@dataclass(frozen=True)
class Microsimulation:
    """Independent lives whose parameters enter through the laws of their draws, or through `summarize`.

    It is an ordinary stochastic simulator for every method. It also lets `score-function`, `reweighting` and
    `robbins-monro` learn about other parameter sets from the lives of one. Set `Problem(..., n=...)`.

    Args:
        laws: From the parameters to a dict of laws, or of functions from covariates to a law.
        lives: From `draw` to a dict of outcomes, each an array with a row for each of `draw.n` lives. It
            never sees the parameters. More than about a million lives are simulated in several calls.
        summarize: From the outcomes' means over lives, and the parameters, to the simulator's outputs.
            Without it, the means are the outputs.

    Example:
        >>> model = bc.Microsimulation(
        ...     laws=lambda p: {"death": bc.laws.Exponential(p["rate"])},
        ...     lives=lambda draw: {"alive_at_5": draw("death") > 5},
        ... )
        >>> round(float(model({"rate": 0.1}, rng=1, n=10_000)["alive_at_5"]), 1)
        0.6
    """

    laws: Callable[..., Mapping[str, Any]]
    lives: Callable[..., Mapping[str, Any]]
    summarize: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        takes = {"laws": "the parameters", "lives": "`draw`", "summarize": "the means and the parameters"}
        for name, arguments in takes.items():
            given = getattr(self, name)
            if not callable(given) and (name != "summarize" or given is not None):
                raise InputError(f"{name} is {repr(given)[:80]}. Give a function of {arguments}, uncalled.")

    def __call__(self, params: Mapping[str, float], rng: Any = None, *, n: int) -> Any:
        """Simulate `n` new lives.

        Args:
            params: The parameters, by name.
            rng: A NumPy generator or a seed.
            n: The number of lives.

        Returns:
            What `summarize` returns, or without it each outcome's mean.
        """
        n, rng, laws = whole_number("n", n), np.random.default_rng(rng), self._laws_at(params)
        totals: dict[str, Array] = {}
        for size in call_sizes(n):
            draw = Draw(laws, size, PlainUniforms(size, rng), np.random.default_rng(rng.integers(2**63)))
            for name, values in self._outcomes(draw).items():
                totals[name] = totals.get(name, 0.0) + np.einsum("i...->...", values, dtype=float)
        return self._outputs({name: total / n for name, total in totals.items()}, params)

    def _laws_at(self, params: Mapping[str, float]) -> Mapping[str, Any]:
        if any(isinstance(value, np.ndarray) and value.ndim for value in params.values()):
            raise MicrosimulationError("A Microsimulation takes one parameter set at a time. Drop vectorized=True.")
        laws = self.laws(dict(params))
        if not isinstance(laws, Mapping):
            raise MicrosimulationError(f"laws returned {repr(laws)[:80]}. Return a dict from names to laws.")
        for name, entry in laws.items():
            if isinstance(entry, type) or not (callable(entry) or _is_law(entry)):
                raise MicrosimulationError(
                    f"The law {name!r} is {repr(entry)[:80]}. Give a law from bc.laws with its arguments, "
                    "an object with ppf and logpdf, or a function from covariates to either."
                )
        return laws

    def _outcomes(self, draw: Draw) -> dict[str, Array]:
        returned = self.lives(draw)
        if not hasattr(returned, "keys") or not len(returned.keys()):
            raise MicrosimulationError(f"lives returned {repr(returned)[:80]}. Return a dict of arrays.")
        outcomes = {name: np.asarray(returned[name]) for name in list(returned.keys())}
        for name, values in outcomes.items():
            if values.shape[:1] != (draw.n,):
                raise MicrosimulationError(
                    f"The outcome {name!r} has shape {values.shape}, but there are {draw.n} lives. Return one row "
                    "for each of draw.n lives, and leave means and ratios to summarize."
                )
            if values.dtype.kind not in "biuf":
                raise MicrosimulationError(f"The outcome {name!r} holds {values.dtype}. Return numbers or booleans.")
        return outcomes

    def _outputs(self, means: dict[str, Any], params: Mapping[str, float]) -> Any:
        return means if self.summarize is None else self.summarize(means, dict(params))


def call_sizes(n: int) -> list[int]:
    """Split `n` lives evenly among calls of `lives`, so that its arrays stay small."""
    calls = -(-n // _MOST_AT_ONCE)
    return [(n + call) // calls for call in range(calls)]
