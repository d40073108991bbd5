"""Simulating lives while keeping what their likelihood ratios need."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy

from bayescal.errors import SimulatorError
from bayescal.methods.reweighting.lives import Laws, Layout, RawDraws, Table
from bayescal.numerics.arrays import Array
from bayescal.simulators.laws.base import Law
from bayescal.simulators.microsimulation import Draw, DrawRequest, MicrosimulationError

# Later draws are plain random numbers: so deep into a life, even spacing gains nothing.
_DIMENSIONS = 12
# SciPy's Sobol points are multiples of twice this. Adding it keeps them off 0, where a quantile may be infinite.
_HALF_A_STEP = 2.0**-31
# Its multiples, modulo 1, are spread evenly over any stretch of lives.
_GOLDEN_RATIO = (5**0.5 - 1) / 2
# The Sobol dimension that picks a life's reference. The first ones are more even, so the model's draws get them.
_CHOOSING_DIMENSION = 3

# More columns than this come from laws with many groups, of which a life meets few, so they are stored sparse.
_MOST_DENSE_SUMS = 24
# Raw laws are checked on this many lives and sets only, since each check calls the user's code.
_CHECKED_LIVES, _CHECKED_SETS = 128, 6


class RecordingDraw(Draw):
    """Each life follows one of the `references`. With `check`, laws that cannot be reweighted are refused."""

    def __init__(
        self, references: Sequence[Laws], layout: Layout, n: int, replicates: int, rng: np.random.Generator, check: bool
    ) -> None:
        self._points = SobolUniforms(n, replicates, len(references), rng)
        super().__init__(references[0], n, self._points, np.random.default_rng(rng.integers(2**63)))
        self._references, self._layout, self._check = references, layout, check
        shape = (n, layout.width)
        self._sums = np.zeros(shape) if layout.width <= _MOST_DENSE_SUMS else scipy.sparse.csr_array(shape)
        self._raw: list[tuple[DrawRequest, Array, Array, Array, Array]] = []
        self._summed: set[str] = set()
        self._failed: set[int] = set()

    def _record(self) -> tuple[Table, tuple[RawDraws, ...]]:
        return self._sums, RawDraws.join(self._raw, self.n)

    def _kept(self, raw: Sequence[RawDraws]) -> tuple[list[Array], Array]:
        """The lives of each replicate whose reference was valid, and how many lives followed each reference."""
        # A reference must also be valid for the covariates that only other references' lives reached.
        for position, laws in enumerate(self._references if len(self._references) > 1 else ()):
            if not all(_valid(draws.request, [laws]) for draws in raw):
                self._failed.add(position)
        if len(self._failed) == len(self._references):
            raise ValueError("No reference's laws are valid for all the covariates that the lives reached.")
        followed = self._points.references
        kept = ~np.isin(followed, list(self._failed))
        counts = np.bincount(followed[kept], minlength=len(self._references))
        return [rows[kept[rows]] for rows in self._points.replicates], counts

    def _values(self, request: DrawRequest, u: Array, rows: Any) -> Array:
        name = request.name
        if name in self._layout.constant:
            return super()._values(request, u, rows)
        values = self._from_references(request, u, self._points.references[rows])
        if name in self._layout.first_column:
            self._add_to_sums(request, values, rows)
        else:
            self._check_raw(request)
            lives = np.arange(self.n, dtype=np.int32)[rows]
            self._raw.append((request, values.copy(), np.ones(len(u)), lives, np.arange(len(u), dtype=np.int32)))
        return values

    def _from_references(self, request: DrawRequest, u: Array, followed: Array) -> Array:
        """Each life's value under the law of the reference that it follows."""
        if len(self._references) == 1:
            return request.values(self._references[0], u)
        order = np.argsort(followed.astype(np.uint16), kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(followed))[:-1])
        parts = []
        for position, own in enumerate(groups):
            try:
                if len(own) and position not in self._failed:
                    parts.append((own, request.take(own).values(self._references[position], u[own])))
            except SimulatorError:
                raise
            except (ArithmeticError, ValueError):
                # Its law is not valid for some covariates. Its lives go on under another's, and are dropped.
                self._failed.add(position)
                if len(self._failed) == len(self._references):
                    raise
        values = np.empty(len(u), np.result_type(*{part.dtype for _, part in parts} or [float]))
        if sum(len(own) for own, _ in parts) < len(u):
            values = self._working_values(request, u)
        for own, part in parts:
            values[own] = part
        return values

    def _working_values(self, request: DrawRequest, u: Array) -> Array:
        """Values under the first reference that is valid, for lives whose own has failed."""
        *others, last = (laws for position, laws in enumerate(self._references) if position not in self._failed)
        for laws in others:
            with suppress(ArithmeticError, ValueError):
                return request.values(laws, u)
        return request.values(last, u)

    def _add_to_sums(self, request: DrawRequest, values: Array, rows: Any) -> None:
        name, layout = request.name, self._layout
        if self._check and name not in self._summed:
            self._summed.add(name)
            _require_open(name, [laws[name] for laws in self._references], [laws[name] for laws in layout.probes])
        anchor = layout.anchor[name]
        statistics = request.law(anchor)._statistics(values)
        group: Any = np.ravel_multi_index(request.index, anchor._groups) if anchor._groups and request.index else 0
        first = layout.first_column[name] + len(statistics) * group
        if isinstance(self._sums, np.ndarray):
            lives = np.arange(self.n)[rows] if np.ndim(group) else rows
            for offset, statistic in enumerate(statistics):
                self._sums[lives, first + offset] += statistic
            return
        table = np.column_stack(statistics).astype(float)
        at, column = np.nonzero(table)
        positions = np.arange(self.n)[rows][at], np.broadcast_to(first, len(table))[at] + column
        self._sums = self._sums + scipy.sparse.csr_array((table[at, column], positions), self._sums.shape)

    def _check_raw(self, request: DrawRequest) -> None:
        if not self._check:
            return
        some = request.take(np.arange(0, request.size, -(-request.size // _CHECKED_LIVES)))
        references, others = _valid(some, self._references), _valid(some, self._layout.probes)
        _require_fixed_support(request.name, [*references, *others], some.size)
        _require_open(request.name, references, others)


def _valid(request: DrawRequest, sets: Sequence[Laws]) -> list[Any]:
    """The request's law under each of the first few sets, leaving out those for which it is invalid."""
    found = []
    for laws in sets[:_CHECKED_SETS]:
        with suppress(ArithmeticError, ValueError):
            found.append(request.law(laws[request.name]))
    return found


class SobolUniforms:
    """Uniform numbers for the lives' draws, from one Sobol dimension for each draw.

    Lives are split into replicates, scrambled independently, whose differences show the Monte Carlo error. Points
    are shuffled among the lives, since a model that assigns groups by position would otherwise correlate them with
    the draws.
    """

    def __init__(self, n: int, replicates: int, references: int, rng: np.random.Generator) -> None:
        # The golden ratio deals out positions evenly, whether a model's groups are runs of lives or take turns.
        dealt = (np.arange(n) * _GOLDEN_RATIO % 1 * replicates).astype(np.int8)
        # The lives of each replicate.
        self.replicates = [np.flatnonzero(dealt == replicate) for replicate in range(replicates)]
        self._rng, self._order = rng, np.concatenate([rng.permutation(lives) for lives in self.replicates])
        self._points = [_points(len(lives), rng) for lives in self.replicates]
        self._unused = list(range(_DIMENSIONS))
        # Which reference each life follows.
        self.references = np.zeros(n, dtype=np.intp)
        if references > 1:
            self.references = (self._shuffled(self._unused.pop(_CHOOSING_DIMENSION)) * references).astype(np.intp)

    def __call__(self, name: str) -> Array:
        if self._unused:
            return self._shuffled(self._unused.pop(0))
        return np.asarray(np.maximum(self._rng.random(len(self._order)), 2.0**-54))

    def _shuffled(self, dimension: int) -> Array:
        u = np.empty(len(self._order))
        u[self._order] = np.concatenate([points[:, dimension] for points in self._points]) + _HALF_A_STEP
        return u


def _points(size: int, rng: np.random.Generator) -> Array:
    sequence = scipy.stats.qmc.Sobol(_DIMENSIONS, rng=int(rng.integers(2**63)))
    # SciPy warns of a length that is not a power of two, though any length is unbiased.
    return np.asarray(sequence.random_base2(max(size - 1, 0).bit_length())[:size])


def nearest_neighbour_order(scores: Array) -> Array:
    """The rows, ordered so that neighbours are alike. Nearby Sobol points then get similar references."""
    points = (scores - scores.mean(axis=0)) / np.maximum(scores.std(axis=0), 1e-300)
    left = np.argsort((points**2).sum(axis=1)).tolist()
    chain = [left.pop()]
    while left:
        chain.append(left.pop(int(((points[left] - points[chain[-1]]) ** 2).sum(axis=1).argmin())))
    return np.asarray(scores[chain])


def _require_open(name: str, references: Sequence[Any], others: Sequence[Any]) -> None:
    """Refuse references with a probability of 0 or 1 that other sets do not share: some histories would never occur."""
    if not references or not all(
        isinstance(law, Law) and type(law) is type(references[0]) for law in (*references, *others)
    ):
        return
    if (_always_certain(references) & ~_always_certain([*references, *others])).any():
        raise MicrosimulationError(
            f"The law {name!r} is {references[0]!r} at the reference: a probability of 0 or 1, or a rate of 0, that "
            "other parameter sets do not share. Its lives would lack histories that those sets allow. Give a start "
            "where it lies strictly inside, or hold its parameter fixed."
        )


def _require_fixed_support(name: str, laws: Sequence[Any], size: int) -> None:
    """Refuse a law whose ends move with a parameter, since its likelihood ratios would be biased."""
    ends = [found for law in laws if (found := _ends(law, size)) is not None]
    if not ends:
        return
    first = ends[0][0]
    for other, width in ends[1:]:
        moved = np.abs(other - first) > 1e-6 * width
        if moved.any():
            raise MicrosimulationError(
                f"The support of the law {name!r} moves with a parameter: one end is at {first[moved][0]:g} for one "
                f"parameter set and at {other[moved][0]:g} for another, so lives cannot be reweighted between them. "
                "Give it constant ends and a shape that moves, such as a Beta law, or use a method that "
                "simulates afresh, such as 'amis'."
            )


def _always_certain(laws: Sequence[Law]) -> Array:
    return np.asarray(np.all(np.broadcast_arrays(*(law._certain for law in laws)), axis=0))


def _ends(law: Any, size: int) -> tuple[Array, Array] | None:
    """The two ends, NaN where there is only a tail, and the interquartile range."""
    try:
        with np.errstate(all="ignore"):
            quantiles = np.array([law.ppf(np.full(size, u)) for u in (0.0, 1.0, 1e-9, 1 - 1e-9, 0.25, 0.75)])
            if isinstance(law, Law) and quantiles.dtype.kind != "f":
                return None
            ends, near, (lower, upper) = np.split(quantiles.astype(float), 3)
            return np.where(np.abs(ends - near) <= 0.05 * (upper - lower), ends, np.nan), upper - lower
    except (ArithmeticError, ValueError):
        return None
