"""The compiled inner loops of sparse polynomials, beside the same sums in NumPy and SciPy."""

import timeit
from collections.abc import Callable

import numpy as np

from bayescal.methods.amis.hamiltonian import CHAINS
from bayescal.numerics.arrays import Array
from bayescal.surrogates.polynomial import Polynomial, _products, fit_polynomial
from benchmarks.problems.large import network_problem
from benchmarks.tables import header, row

# Parameters, and cells.
SIZES = [(30, 60), (100, 200)]


def plain_values(polynomial: Polynomial, inputs: Array) -> Array:
    standard = (inputs - polynomial.centre) / polynomial.scale
    higher = polynomial.coefficients.T @ _products(polynomial._variables(standard), polynomial.terms)
    return polynomial.intercept + standard @ polynomial.linear + higher.T


def plain_gradient(polynomial: Polynomial, inputs: Array, slopes: Array) -> Array:
    variables, terms = polynomial._variables((inputs - polynomial.centre) / polynomial.scale), polynomial.terms
    by_term, by_variable = polynomial.coefficients @ slopes.T, np.zeros(variables.shape)
    for place in range(terms.shape[1]):
        holds = (terms[:, place] == np.arange(len(variables))[:, None]).astype(float)
        by_variable += holds @ (by_term * _products(variables, np.delete(terms, place, axis=1)))
    varying = (polynomial.low < variables[:-1].T) & (polynomial.high > variables[:-1].T)
    return (slopes @ polynomial.linear.T + (by_variable[:-1].T * varying) @ polynomial.axes.T) / polynomial.scale


def milliseconds(job: Callable[..., Array], *arguments: object) -> float:
    return min(timeit.repeat(lambda: job(*arguments), number=5, repeat=20)) * 200


def main() -> None:
    header("Parameters", "Cells", "Terms", "Job", "numba, ms", "NumPy, ms", "Ratio")
    rng = np.random.default_rng(1)
    for size, cells in SIZES:
        problem, inputs = network_problem(size, cells)[0], rng.uniform(-0.5, 0.5, (1500, size))
        outputs = problem.simulator(dict(zip(problem.priors, inputs.T, strict=True)))["y"]
        polynomial, points = fit_polynomial(inputs, outputs, np.ones(len(inputs)), 1e-4)[0], inputs[:CHAINS]
        for job, compiled, plain, arguments in [
            ("Values", Polynomial.__call__, plain_values, (polynomial, points)),
            ("Gradient", Polynomial.gradient, plain_gradient, (polynomial, points, outputs[:CHAINS])),
        ]:
            np.testing.assert_allclose(compiled(*arguments), plain(*arguments), atol=1e-9)
            fast, slow = milliseconds(compiled, *arguments), milliseconds(plain, *arguments)
            row([size, cells, len(polynomial.terms), job, f"{fast:.2f}", f"{slow:.2f}", f"{slow / fast:.1f}"])


if __name__ == "__main__":
    main()
