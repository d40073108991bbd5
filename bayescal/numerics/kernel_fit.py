"""The shape of a Gaussian process, chosen by restricted maximum likelihood.

scikit-learn's own search builds an array of runs × runs × hyperparameters at every step, and can learn
neither a trend nor noise that differs between runs. This one needs only arrays of runs × runs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from bayescal.arrays import Array

# Relative to the process's variance. Any less, and rounding breaks the Cholesky factor.
_JITTER = 1e-12
# Bounds, and a first guess, for: log mixing, log noise, log slack, slack's power.
_BOUNDS = [(np.log(0.2), np.log(50.0)), (np.log(_JITTER), np.log(1e3)), (-40.0, 25.0), (2.0, 6.0)]
_GUESS = [np.log(3.0), np.log(1e-4), np.log(1e-4), 3.0]
# Inputs are standardised, so their log lengths share one weak prior.
_LENGTH_CENTRE, _LENGTH_SPREAD, _LENGTH_BOUNDS = 1.0, 1.5, (-9.0, 7.0)
_STEPS = 40


class Observations(NamedTuple):
    """What a process is fitted to. Each field has a row for each point."""

    inputs: Array
    # The terms of the trend, whose coefficients have a flat prior.
    terms: Array
    # Columns share a kernel, and each has a variance of its own.
    values: Array
    # How many runs each value is the mean of.
    repeats: Array
    # 0 where a value must be matched closely. The larger it is, the more the fit may ignore the value.
    remoteness: Array

    def rows(self, chosen: Array) -> "Observations":
        return Observations(*(field[chosen] for field in self))


@dataclass(frozen=True)
class Shape:
    """A rational quadratic kernel with a length for each input, and the noise beside it."""

    packed: Array

    @property
    def lengths(self) -> Array:
        return np.exp(self.packed[:-4])

    @property
    def mixing(self) -> float:
        """Large for one smooth scale, and small for a mixture of many scales."""
        return float(np.exp(self.packed[-4]))

    @property
    def noise(self) -> float:
        """The variance of one run, as a share of the process's."""
        return float(np.exp(self.packed[-3]))

    def slack(self, remoteness: Array) -> Array:
        """The further variance that lets remote values go, so that they cannot bend the fit where it matters."""
        return np.exp(self.packed[-2]) * remoteness ** self.packed[-1]

    def diagonal(self, seen: Observations) -> Array:
        return _JITTER + self.noise / seen.repeats + self.slack(seen.remoteness)


class Projection(NamedTuple):
    """Generalised least squares for the trend, under a covariance K."""

    # K⁻¹ with the trend projected out.
    precision: Array
    coefficients: Array
    # Its product with its own transpose is the coefficients' covariance.
    coefficient_root: Array
    # precision @ values
    weights: Array
    variances: Array
    log_determinant: float


def project(factor: Array, seen: Observations) -> Projection:
    """`factor` is the lower Cholesky factor of K."""
    inverse = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
    basis, triangle = np.linalg.qr(inverse @ seen.terms)
    root = np.linalg.pinv(triangle, rcond=1e-14)
    white = inverse @ seen.values
    along = basis.T @ white
    white -= basis @ along
    inverse = inverse - basis @ (basis.T @ inverse)
    # The floor keeps a column that the trend matches exactly from having a variance of 0.
    squares = (white**2).sum(axis=0) + 1e-24 * (along**2).sum(axis=0) + 1e-100
    log_determinant = 2 * np.log(np.diag(factor)).sum() + 2 * np.log(np.abs(np.diag(triangle)) + 1e-300).sum()
    freedom = max(len(factor) - seen.terms.shape[1], 1)
    return Projection(inverse.T @ inverse, root @ along, root, inverse.T @ white, squares / freedom, log_determinant)


def fit_shape(seen: Observations, start: Shape | None = None) -> Shape:
    """The most probable shape, from `start` or a plain guess, whichever fits better."""
    size = seen.inputs.shape[1]
    starts = [np.array([*[_LENGTH_CENTRE] * size, *_GUESS]), *([] if start is None else [start.packed])]
    found = scipy.optimize.minimize(
        loss_and_gradient,
        min(starts, key=lambda packed: loss_and_gradient(packed, seen)[0]),
        args=(seen,),
        jac=True,
        method="L-BFGS-B",
        bounds=[*[_LENGTH_BOUNDS] * size, *_BOUNDS],
        options={"maxfun": _STEPS, "maxls": 6, "ftol": 1e-4, "gtol": 1e-3},
    )
    return Shape(found.x)


def loss_and_gradient(packed: Array, seen: Observations) -> tuple[float, Array]:
    """Minus the log posterior of a shape, for each value, with the columns' variances profiled out."""
    shape, (count, columns) = Shape(packed), seen.values.shape
    scaled = seen.inputs / shape.lengths
    stretch = scipy.spatial.distance.cdist(scaled, scaled, "sqeuclidean") / (2 * shape.mixing)
    logs = np.log1p(stretch)
    correlation = np.exp(-shape.mixing * logs)
    factor, failed = scipy.linalg.lapack.dpotrf(correlation + np.diag(shape.diagonal(seen)), lower=True)
    if failed:
        return 1e3, np.zeros(len(packed))
    fit = project(factor, seen)
    surprise = (packed[:-4] - _LENGTH_CENTRE) / _LENGTH_SPREAD
    freedom = max(count - seen.terms.shape[1], 1)
    loss = freedom * np.log(fit.variances).mean() + fit.log_determinant + surprise @ surprise

    # The loss's derivative by each entry of K, and from that by each hyperparameter.
    by_entry = fit.precision - (fit.weights / (columns * fit.variances)) @ fit.weights.T
    by_diagonal = np.diag(by_entry).copy()
    by_entry *= correlation
    damped = by_entry / (1 + stretch)
    by_length = 2 * (damped.sum(axis=1) @ scaled**2 - (scaled * (damped @ scaled)).sum(axis=0))
    by_slack = by_diagonal * shape.slack(seen.remoteness)
    gradient = [
        *(by_length + 2 * surprise / _LENGTH_SPREAD),
        shape.mixing * (np.vdot(damped, stretch) - np.vdot(by_entry, logs)),
        shape.noise * (by_diagonal / seen.repeats).sum(),
        by_slack.sum(),
        by_slack @ np.log(np.maximum(seen.remoteness, 1e-300)),
    ]
    return loss / count, np.array(gradient) / count
