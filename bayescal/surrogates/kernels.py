"""The inner loops of sparse polynomials, compiled by numba. Importing this module imports numba.

Points lie along the last axis of every array, so that each innermost loop runs over adjacent numbers. A term is a row
of four variables' numbers, and the last variable is the constant 1. Term p enters the outputs
`cells[starts[p]:starts[p + 1]]`, with the coefficients at the same positions.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from bayescal.numerics.arrays import Array


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """From a read-only install, numba caches in the user's own folder. With no folder at all it compiles each time."""
    try:
        return numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:
        return numba.njit(nogil=True)(function)


@_compiled
def add_terms(variables: Array, terms: Array, starts: Array, cells: Array, coefficients: Array, out: Array) -> None:
    """Add the terms' values to `out`, which has a row for each output."""
    size = variables.shape[1]
    product = np.empty(size)
    for term in range(len(terms)):
        a, b = variables[terms[term, 0]], variables[terms[term, 1]]
        c, d = variables[terms[term, 2]], variables[terms[term, 3]]
        for point in range(size):
            product[point] = a[point] * b[point] * c[point] * d[point]
        for entry in range(starts[term], starts[term + 1]):
            row, coefficient = out[cells[entry]], coefficients[entry]
            for point in range(size):
                row[point] += coefficient * product[point]


@_compiled
def add_gradient(
    variables: Array, terms: Array, starts: Array, cells: Array, coefficients: Array, slopes: Array, out: Array
) -> None:
    """Add to `out` the gradient, by variable, of the sum over the outputs of `slopes` times the terms."""
    size = variables.shape[1]
    total = np.empty(size)
    for term in range(len(terms)):
        for point in range(size):
            total[point] = 0.0
        for entry in range(starts[term], starts[term + 1]):
            row, coefficient = slopes[cells[entry]], coefficients[entry]
            for point in range(size):
                total[point] += coefficient * row[point]
        for place in range(4):
            if terms[term, place] == len(variables) - 1:
                continue
            a, b = variables[terms[term, (place + 1) % 4]], variables[terms[term, (place + 2) % 4]]
            c, row = variables[terms[term, (place + 3) % 4]], out[terms[term, place]]
            for point in range(size):
                row[point] += total[point] * a[point] * b[point] * c[point]


@_compiled
def select_forward(gram: Array, products: Array, total: float, thresholds: Array, freedom: float, chosen: Array) -> int:
    """Forward selection by least squares. It puts the columns' numbers in `chosen`, and returns how many there are.

    `gram` holds the products of columns of length 1 with each other, and `products` those with the response, whose
    sum of squares is `total`. The k-th column needs an F statistic above `thresholds[k]`.
    """
    size = len(products)
    basis, lengths, shared = np.empty((len(thresholds), size)), np.ones(size), products.copy()
    for count in range(len(thresholds)):
        best, gain = -1, 0.0
        for column in range(size):
            # A column that the chosen ones nearly span would get a huge coefficient, and extrapolate badly.
            if lengths[column] > 1e-6 and shared[column] ** 2 > gain * lengths[column]:
                best, gain = column, shared[column] ** 2 / lengths[column]
        if best < 0 or gain * (freedom - count - 1) < thresholds[count] * (total - gain):
            return count
        row, length = basis[count], np.sqrt(lengths[best])
        for column in range(size):
            row[column] = gram[best, column]
        for earlier in range(count):
            other, overlap = basis[earlier], basis[earlier, best]
            for column in range(size):
                row[column] -= overlap * other[column]
        along = shared[best] / length
        for column in range(size):
            row[column] /= length
            lengths[column] -= row[column] ** 2
            shared[column] -= along * row[column]
        chosen[count], total = best, total - gain
        if total <= 1e-13 * gain:
            return count + 1
    return len(thresholds)
