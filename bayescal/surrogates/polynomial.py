"""Polynomial regression of many outputs at once, by weighted least squares.

Every output gets all linear terms. With few inputs it also gets all terms up to a degree that leave-one-out error
picks. With many, each output gets its own few terms of degree 2 to 4, by forward selection. They are products of the
inputs themselves, or of their principal components, since a model may be sparse in either.

The higher terms are held constant well beyond the range of the data, so that a fit extrapolates as a plane does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy

from bayescal.numerics.arrays import Array

# Up to this many inputs, a full polynomial is small enough to fit. It needs no compiler.
FEW_INPUTS = 4
# The highest degree of a full polynomial, and the data that each of its terms needs.
_HIGHEST_DEGREE, _ROWS_A_TERM = 6, 1.8
# The higher terms vary out to this multiple of the data's range.
_REACH = 1.5

# Products of at most this many principal components are candidates.
_MOST_COMPONENTS = 32
# Rounds of selection. Each after the first adds candidates of a higher degree.
_ROUNDS = 3
# An output's new candidates are its strongest terms, each times its most involved variables.
_STRONGEST_TERMS, _INVOLVED_VARIABLES = 10, 6
# No round adds more candidates than this, which bounds the memory.
_MOST_NEW_CANDIDATES = 4000
# In each round, selection looks at this many of an output's candidates, those most correlated with its residual.
_SCREENED = 96
# An output has at most this many higher terms, and one for every so many rows.
_MOST_TERMS, _ROWS_A_SELECTED_TERM = 240, 4
# A selected term uses up about this many degrees of freedom, since it was the best of many (Friedman 1991).
_FREEDOM_A_TERM = 2.5
# With more outputs than this, the higher terms are fitted to the principal components of what the plane leaves.
_MOST_OUTPUTS = 200
# Points are evaluated in blocks that fit the processor's cache.
_BLOCK = 128


@dataclass(frozen=True)
class Polynomial:
    """outputs = intercept + u @ linear + (higher terms @ coefficients) @ loadings, for standardised inputs u."""

    centre: Array
    scale: Array
    intercept: Array
    linear: Array
    # The variables of the higher terms are u @ axes, held between `low` and `high`.
    axes: Array
    low: Array
    high: Array
    # Each row lists the variables to multiply. The number of variables stands for the constant 1.
    terms: Array
    # (term, output): an array for a full polynomial, and a SciPy CSR array for a sparse one.
    coefficients: Any
    loadings: Array | None = None

    def __call__(self, inputs: Array) -> Array:
        standard = (inputs - self.centre) / self.scale
        higher = self._higher(self._variables(standard))
        return self.intercept + standard @ self.linear + (higher if self.loadings is None else higher @ self.loadings)

    def gradient(self, inputs: Array, slopes: Array) -> Array:
        """The gradient, by input, of the sum of the outputs times `slopes`. It is for sparse polynomials."""
        from bayescal.surrogates import kernels

        variables = self._variables((inputs - self.centre) / self.scale)
        inner = np.ascontiguousarray(slopes.T if self.loadings is None else self.loadings @ slopes.T)
        by_variable = np.zeros(variables.shape)
        kernels.add_gradient(variables, *self._sparse, inner, by_variable)
        varying = (self.low < variables[:-1].T) & (self.high > variables[:-1].T)
        return (slopes @ self.linear.T + (by_variable[:-1].T * varying) @ self.axes.T) / self.scale

    def _variables(self, standard: Array) -> Array:
        """(variable, point), with a last row of ones."""
        variables = np.ones((self.axes.shape[1] + 1, len(standard)))
        np.clip(self.axes.T @ standard.T, self.low[:, None], self.high[:, None], out=variables[:-1])
        return variables

    def _higher(self, variables: Array) -> Array:
        if isinstance(self.coefficients, np.ndarray):
            return _products(variables, self.terms).T @ self.coefficients
        from bayescal.surrogates import kernels

        values = np.empty((variables.shape[1], self.coefficients.shape[1]))
        for start in range(0, len(values), _BLOCK):
            block = np.ascontiguousarray(variables[:, start : start + _BLOCK])
            out = np.zeros((values.shape[1], block.shape[1]))
            kernels.add_terms(block, *self._sparse, out)
            values[start : start + _BLOCK] = out.T
        return values

    @cached_property
    def _sparse(self) -> tuple[Array, Array, Array, Array]:
        matrix = self.coefficients
        return self.terms, matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


def fit_polynomial(
    inputs: Array, outputs: Array, weights: Array, tolerance: float, curved: bool = False
) -> tuple[Polynomial, Array]:
    """The fit, and estimates of the errors that it would make at each row if that row were new.

    `weights` are at most 1. An output whose error is already below `tolerance` gets no more terms. With `curved`,
    a full polynomial is at least a quadratic, since noise can hide a curvature that is still large enough to bias it.
    """
    plane, variables = _empty_polynomial(inputs, outputs.shape[1], weights)
    root = np.sqrt(weights)
    design = np.column_stack([np.ones(len(inputs)), (inputs - plane.centre) / plane.scale]) * root[:, None]
    fit: Any = partial(_fit_full, curved=curved) if inputs.shape[1] <= FEW_INPUTS else _fit_sparse
    polynomial, inflation = fit(plane, design, variables, outputs * root[:, None], root, tolerance)
    left = (outputs - polynomial(inputs)) * root[:, None]
    solution = np.linalg.lstsq(design, left, rcond=1e-12)[0]
    errors = (left - design @ solution) / root[:, None] * inflation
    return replace(polynomial, intercept=solution[0], linear=solution[1:]), errors


class SameTerms:
    """Weighted least squares with the terms that `polynomial` has, for any other values at these inputs.

    The rows marked `outlying` get an intercept of their own, which the polynomial leaves out. They then inform its
    shape, but curvature that it lacks cannot shift its level among the other rows.
    """

    def __init__(self, polynomial: Polynomial, inputs: Array, weights: Array, outlying: Array | None = None) -> None:
        self._polynomial, self._root = polynomial, np.sqrt(weights)[:, None]
        standard = (inputs - polynomial.centre) / polynomial.scale
        self._outlying = np.zeros(len(inputs)) if outlying is None else outlying.astype(float)
        design = np.column_stack([np.ones(len(inputs)), standard, self._outlying]) * self._root
        self._to_plane = np.linalg.pinv(design, rcond=1e-12)
        # (term, row), less what the plane explains of each term.
        self._columns = _products(polynomial._variables(standard), polynomial.terms)
        self._columns *= self._root.T
        self._planes = self._to_plane @ self._columns.T
        self._columns -= self._planes.T @ design.T
        self._inputs, self._is_full = inputs, isinstance(polynomial.coefficients, np.ndarray)
        # The terms of each output. Those of a full polynomial serve all outputs.
        self._terms = [np.arange(len(self._columns))]
        if not self._is_full:
            self._pattern = polynomial.coefficients.tocsc()
            self._terms = np.split(self._pattern.indices, self._pattern.indptr[1:-1])
        self._inverses = [_inverse((columns := self._columns[own]) @ columns.T) for own in self._terms]

    def __call__(self, values: Array) -> Polynomial:
        return next(self.with_signs(values, np.ones((1, len(values)))))

    def fitted(self, values: Array) -> Array:
        polynomial, offsets = next(self._solve(values, np.ones((1, len(values)))))
        return polynomial(self._inputs) + np.outer(self._outlying, offsets)

    def with_signs(self, values: Array, signs: Array) -> Iterator[Polynomial]:
        """A fit for each row of `signs`, by which the rows of `values` are multiplied."""
        return (polynomial for polynomial, _ in self._solve(values, signs))

    def _solve(self, values: Array, signs: Array) -> Iterator[tuple[Polynomial, Array]]:
        weighted, loadings = values * self._root, self._polynomial.loadings
        every_higher = self._higher(weighted if loadings is None else weighted @ loadings.T, signs)
        for own_signs, higher in zip(signs, every_higher, strict=True):
            explained = self._planes @ higher
            plane = (self._to_plane * own_signs) @ weighted - (explained if loadings is None else explained @ loadings)
            yield replace(self._polynomial, intercept=plane[0], linear=plane[1:-1], coefficients=higher), plane[-1]

    def _higher(self, weighted: Array, signs: Array) -> Iterator[Any]:
        if self._is_full:
            return (self._inverses[0] @ ((self._columns * each) @ weighted) for each in signs)
        # Each output's few terms are read once for all the signs, which is many times quicker than a fit for each.
        outputs = zip(self._terms, self._inverses, np.ascontiguousarray(weighted.T), strict=True)
        solutions = np.concatenate([inverse @ ((self._columns[own] * y) @ signs.T) for own, inverse, y in outputs])
        pattern = self._pattern
        return (
            scipy.sparse.csc_array((each, pattern.indices, pattern.indptr), pattern.shape).tocsr()
            for each in np.ascontiguousarray(solutions.T)
        )


def _inverse(gram: Array) -> Array:
    lengths = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    scales = np.outer(lengths, lengths)
    return np.linalg.inv(gram / scales + 1e-12 * np.eye(len(gram))) / scales


def _empty_polynomial(inputs: Array, outputs: int, weights: Array) -> tuple[Polynomial, Array]:
    """A polynomial of 0 with the data's standardisation, and its variables at the data."""
    size, shares = inputs.shape[1], weights / weights.sum()
    centre = shares @ inputs
    scale = np.maximum(np.sqrt(shares @ (inputs - centre) ** 2), 1e-150)
    standard = (inputs - centre) / scale
    _, lengths, turn = np.linalg.svd(standard * np.sqrt(shares)[:, None], full_matrices=False)
    components = (turn.T / np.maximum(lengths, 1e-10))[:, :_MOST_COMPONENTS]
    axes = components if size <= FEW_INPUTS else np.hstack([np.eye(size), components])
    near = standard[weights >= 0.1 * weights.max()] @ axes
    limits = _REACH * near.min(axis=0), _REACH * near.max(axis=0)
    no_terms = np.empty((0, 4), dtype=np.int64), np.empty((0, outputs))
    plane = Polynomial(centre, scale, np.zeros(outputs), np.zeros((size, outputs)), axes, *limits, *no_terms)
    return plane, plane._variables(standard)


def _products(variables: Array, terms: Array) -> Array:
    """(term, point)"""
    values = variables[terms[:, 0]]
    for column in terms.T[1:]:
        values *= variables[column]
    return values


@cache
def _all_terms(variables: int, degree: int) -> Array:
    """Those of degree 2 to `degree`, the lowest first."""
    rows = [
        (*factors, *[variables] * (max(degree, 2) - power))
        for power in range(2, degree + 1)
        for factors in combinations_with_replacement(range(variables), power)
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, max(degree, 2))


def _fit_full(
    plane: Polynomial, design: Array, variables: Array, outputs: Array, root: Array, tolerance: float, curved: bool
) -> tuple[Polynomial, Array]:
    """The higher terms of the degree with the least leave-one-out error, and 1 / (1 - leverage) for each row."""
    size, rows = len(variables) - 1, float(np.sqrt(root).sum())
    counts = [scipy.special.comb(size + degree, size, exact=True) for degree in range(1, _HIGHEST_DEGREE + 1)]
    counts = [count for count in counts if count * _ROWS_A_TERM <= rows] or counts[:1]
    terms = _all_terms(size, len(counts))
    columns = np.hstack([design, _products(variables, terms).T * root[:, None]])
    # A slight ridge keeps the triangle regular when the points lie in a few tight clusters.
    basis, triangle = np.linalg.qr(np.vstack([columns, 1e-7 * np.eye(columns.shape[1])]))
    basis = basis[: len(columns)]
    along, candidates = basis.T @ outputs, []
    for count in counts:
        inflation = 1 / np.maximum(1 - (basis[:, :count] ** 2).sum(axis=1, keepdims=True), 1e-3)
        errors = (outputs - basis[:, :count] @ along[:count]) * inflation
        candidates.append((max(float((errors**2).mean() / (root**2).mean()), tolerance**2), count, inflation))
    _, count, inflation = min(candidates[curved:] or candidates, key=lambda candidate: candidate[0])
    solution = scipy.linalg.solve_triangular(triangle[:count, :count], along[:count])
    return replace(plane, terms=terms[: count - size - 1], coefficients=solution[size + 1 :]), inflation


def _fit_sparse(
    plane: Polynomial, design: Array, variables: Array, outputs: Array, root: Array, tolerance: float
) -> tuple[Polynomial, Array]:
    """Each output's own higher terms, and the factor by which its residuals understate new errors."""
    basis, rows = np.linalg.qr(design)[0], float(root.sum())
    left, loadings = outputs - basis @ (basis.T @ outputs), None
    if outputs.shape[1] > _MOST_OUTPUTS:
        _, lengths, loadings = np.linalg.svd(left, full_matrices=False)
        loadings = loadings[: int(np.clip((lengths**2 > tolerance**2 * rows).sum(), 1, _MOST_OUTPUTS))]
        left = left @ loadings.T
    selection = _Selection(variables, root, basis, left, rows - design.shape[1])
    candidates = _quadratic_terms(len(plane.centre), len(variables) - 1)
    for _ in range(_ROUNDS):
        selection.add_candidates(candidates)
        selection.improve(tolerance**2 * rows)
        candidates = selection.terms_of_higher_degree()
    terms, coefficients = selection.result()
    counts = np.array([len(chosen) for chosen in selection.chosen])
    used = design.shape[1] + _FREEDOM_A_TERM * (counts if loadings is None else counts.max())
    polynomial = replace(plane, terms=terms, coefficients=coefficients, loadings=loadings)
    return polynomial, np.asarray(rows / np.maximum(rows - used, rows / 4))


def _quadratic_terms(inputs: int, variables: int) -> Array:
    """The products of two inputs, and those of two principal components."""
    pairs = [np.column_stack(np.triu_indices(inputs)), inputs + np.column_stack(np.triu_indices(variables - inputs))]
    return np.pad(np.concatenate(pairs), ((0, 0), (0, 2)), constant_values=variables)


class _Selection:
    """Forward selection of each output's terms, after the linear ones are projected out of everything."""

    def __init__(self, variables: Array, root: Array, basis: Array, outputs: Array, freedom: float) -> None:
        self._variables, self._root, self._basis, self._freedom = variables, root, basis, freedom
        self._outputs, self._residuals = outputs.T.copy(), outputs.T.copy()
        self._terms = np.empty((0, 4), dtype=np.int64)
        # A row for each candidate, scaled to length 1, and the lengths that they had.
        self._columns, self._lengths = np.empty((0, len(root))), np.empty(0)
        self.chosen = [np.empty(0, dtype=np.int64) for _ in self._outputs]
        self._solutions = [np.empty(0) for _ in self._outputs]

    def add_candidates(self, terms: Array) -> None:
        columns = _products(self._variables, terms)
        columns *= self._root
        columns -= (columns @ self._basis) @ self._basis.T
        lengths = np.sqrt(np.einsum("pn,pn->p", columns, columns))
        columns /= np.where(lengths > 1e-8, lengths, np.inf)[:, None]
        self._terms, self._lengths = np.vstack([self._terms, terms]), np.concatenate([self._lengths, lengths])
        self._columns = np.vstack([self._columns, columns])

    def improve(self, small_enough: float) -> None:
        from bayescal.surrogates import kernels

        most = int(np.clip(self._freedom / _ROWS_A_SELECTED_TERM, 0, _MOST_TERMS))
        # The penalty of Foster and Stine (1999) falls as terms are found, so that a dense fit can be reached.
        thresholds = np.maximum(2 * np.log(len(self._terms) / np.arange(1, most + 1)), 2)
        unfinished = np.flatnonzero((self._residuals**2).sum(axis=1) > small_enough)
        for output, products in zip(unfinished, np.abs(self._residuals[unfinished] @ self._columns.T), strict=True):
            count = min(_SCREENED + len(self.chosen[output]), len(products))
            screened = np.union1d(np.argpartition(-products, count - 1)[:count], self.chosen[output])
            columns, response = self._columns[screened], self._outputs[output]
            gram, shared, picks = columns @ columns.T, columns @ response, np.zeros(most, dtype=np.int64)
            picks = picks[: kernels.select_forward(gram, shared, response @ response, thresholds, self._freedom, picks)]
            solution = np.linalg.solve(gram[np.ix_(picks, picks)], shared[picks])
            self.chosen[output], self._solutions[output] = screened[picks], solution
            self._residuals[output] = response - solution @ columns[picks]

    def terms_of_higher_degree(self) -> Array:
        """New candidates, first those of the outputs with the largest residuals."""
        one, found = len(self._variables) - 1, dict.fromkeys(map(tuple, self._terms.tolist()))
        for output in np.argsort(-(self._residuals**2).sum(axis=1)):
            terms, strengths = self._terms[self.chosen[output]], np.abs(self._solutions[output])
            involvement = np.bincount(terms.ravel(), strengths.repeat(4), one + 1)[:-1]
            involved = [at for at in np.argsort(-involvement)[:_INVOLVED_VARIABLES].tolist() if involvement[at] > 0]
            growing = [term for term in terms[np.argsort(-strengths)].tolist() if term[-1] == one]
            # The strongest few of each degree, since those of degree 3 are weaker than those of degree 2.
            for is_quadratic in (True, False):
                for term in [term for term in growing if (term[2] == one) == is_quadratic][:_STRONGEST_TERMS]:
                    found.update(dict.fromkeys(tuple(sorted([*term[:-1], variable])) for variable in involved))
        new = list(found)[len(self._terms) :][:_MOST_NEW_CANDIDATES]
        return np.array(new, dtype=np.int64).reshape(-1, 4)

    def result(self) -> tuple[Array, Any]:
        chosen = np.concatenate(self.chosen)
        used, rows = np.unique(chosen, return_inverse=True)
        outputs = np.repeat(np.arange(len(self.chosen)), [len(each) for each in self.chosen])
        values = np.concatenate(self._solutions) / self._lengths[chosen]
        return self._terms[used], scipy.sparse.csr_array((values, (rows, outputs)), shape=(len(used), len(self.chosen)))
