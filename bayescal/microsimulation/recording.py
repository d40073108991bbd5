"""Simulating lives while keeping what their likelihood ratios need."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.errors import SimulatorError
from bayescal.microsimulation.draw import Draw
from bayescal.microsimulation.layout import Laws, Layout
from bayescal.microsimulation.lives import RawDraws, Table
from bayescal.microsimulation.request import Request
from bayescal.microsimulation.sobol import SobolUniforms
from bayescal.microsimulation.soundness import require_fixed_support, require_open

_MOST_DENSE_SUMS = 24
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
        self._raw: list[tuple[Request, Array, Array, Array, Array]] = []
        self._summed: set[str] = set()
        self._failed: set[int] = set()

    def _record(self) -> tuple[Table, tuple[RawDraws, ...]]:
        return self._sums, RawDraws.join(self._raw, self.n)

    def _kept(self, raw: Sequence[RawDraws]) -> tuple[list[Array], Array]:
        """The lives of each replicate whose references held, and how many followed each reference."""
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

    def _values(self, request: Request, u: Array, rows: Any) -> Array:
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

    def _from_references(self, request: Request, u: Array, followed: Array) -> Array:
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

    def _working_values(self, request: Request, u: Array) -> Array:
        *others, last = (laws for position, laws in enumerate(self._references) if position not in self._failed)
        for laws in others:
            with suppress(ArithmeticError, ValueError):
                return request.values(laws, u)
        return request.values(last, u)

    def _add_to_sums(self, request: Request, values: Array, rows: Any) -> None:
        name, layout = request.name, self._layout
        if self._check and name not in self._summed:
            self._summed.add(name)
            require_open(name, [laws[name] for laws in self._references], [laws[name] for laws in layout.probes])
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

    def _check_raw(self, request: Request) -> None:
        if not self._check:
            return
        some = request.take(np.arange(0, request.size, -(-request.size // _CHECKED_LIVES)))
        references, others = _valid(some, self._references), _valid(some, self._layout.probes)
        require_fixed_support(request.name, [*references, *others], some.size)
        require_open(request.name, references, others)


def _valid(request: Request, sets: Sequence[Laws]) -> list[Any]:
    found = []
    for laws in sets[:_CHECKED_SETS]:
        with suppress(ArithmeticError, ValueError):
            found.append(request.law(laws[request.name]))
    return found
