"""Simulating lives while keeping what their likelihood ratios need."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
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


@dataclass
class FailedReferences(Exception):
    """Some references' laws are not valid for the lives' covariates. The others may be tried without them."""

    positions: list[int]
    error: Exception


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

    def _record(self) -> tuple[Table, tuple[RawDraws, ...]]:
        return self._sums, RawDraws.join(self._raw, self.n)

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
        parts, errors = [], {}
        for position, own in enumerate(groups):
            try:
                parts += [request.take(own).values(self._references[position], u[own])] if len(own) else []
            except SimulatorError:
                raise
            except (ArithmeticError, ValueError) as error:
                errors[position] = error
        if errors:
            raise FailedReferences(list(errors), next(iter(errors.values())))
        values = np.empty(len(u), np.result_type(*{part.dtype for part in parts}))
        values[order] = np.concatenate(parts)
        return values

    def _add_to_sums(self, request: Request, values: Array, rows: Any) -> None:
        name, layout = request.name, self._layout
        if self._check and name not in self._summed:
            self._summed.add(name)
            require_open(name, [laws[name] for laws in self._references], [laws[name] for laws in layout.probes])
        anchor = layout.anchor[name]
        statistics = request.law(anchor)._statistics(values)
        group = np.ravel_multi_index(request.index, anchor._groups) if anchor._groups and request.index else 0
        first = layout.first_column[name] + len(statistics) * group
        if isinstance(self._sums, np.ndarray):
            lives = np.arange(self.n)[rows] if np.ndim(group) else rows
            for offset, statistic in enumerate(statistics):
                self._sums[lives, first + offset] += statistic
            return
        table = np.column_stack(statistics).astype(float)
        at, offset = np.nonzero(table)
        positions = np.arange(self.n)[rows][at], np.broadcast_to(first, len(table))[at] + offset
        self._sums = self._sums + scipy.sparse.csr_array((table[at, offset], positions), self._sums.shape)

    def _check_raw(self, request: Request) -> None:
        if not self._check:
            return
        some = request.take(np.arange(0, request.size, -(-request.size // _CHECKED_LIVES)))
        references, others = [some.law(laws[request.name]) for laws in self._references[:_CHECKED_SETS]], []
        for laws in self._layout.probes[:_CHECKED_SETS]:
            with suppress(ArithmeticError, ValueError):
                others.append(some.law(laws[request.name]))
        require_fixed_support(request.name, [*references, *others], some.size)
        require_open(request.name, references, others)
