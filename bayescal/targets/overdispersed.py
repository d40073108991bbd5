"""Counts among a known number of people that vary more than binomial or multinomial counts do."""

from typing import Any

import numpy as np
import scipy

from bayescal.numerics.arrays import Array, Columns
from bayescal.targets.counts import Binomial, Multinomial, nan_as_log_zero

# The nodes of the quadrature for a beta-binomial's tails, in sds of a logit. They resolve residuals out to about 10.
_NODES = np.linspace(-10, 10, 41)
# NumPy's beta generator refuses a shape of 0.
_LEAST_SHAPE = 1e-300


class BetaBinomial(Binomial):
    """Events among `n` people, where the risk varies from sample to sample. The simulator gives the mean risk, p.

    Each sample's own risk is beta, with the shapes p × concentration and (1 − p) × concentration. The variance is
    the binomial's times (n + concentration) / (1 + concentration).

    Args:
        counts: The numbers of events: a number, list, array, Series or DataFrame. NaN marks a missing value.
        n: The number of people: one number, or one for each count.
        concentration: Large values approach the binomial. For an intra-cluster correlation ρ, it is 1/ρ − 1.
            Give one number, one for each count, or the name of a parameter to calibrate.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: What each observation's log-likelihood is multiplied by: one number, or one for each.

    Example:
        >>> target = bc.targets.BetaBinomial(12, n=100, concentration=50)
        >>> problem = bc.Problem(lambda p: {"y": p["risk"]}, {"risk": (0, 1)}, {"y": target})
        >>> round(problem.log_likelihood({"risk": 0.1}), 2)
        -2.79
    """

    _family = "beta-binomial"

    def __init__(self, counts: Any, n: Any, concentration: Any, *, index: Any = None, weight: Any = 1.0) -> None:
        super().__init__(counts, n, index=index, weight=weight)
        self.concentration = self._positive_or_named("concentration", concentration)

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        concentration, risk = self._resolve(self.concentration, params), self._nan_if_impossible(predicted)
        with np.errstate(all="ignore"):
            return nan_as_log_zero(
                _log_multisets(concentration * risk, self.observed)
                + _log_multisets(concentration * (1 - risk), self.n - self.observed)
                - _log_multisets(concentration, self.n)
            )

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        mean, variance = super().moments(predicted, params)
        return mean, variance * self._inflation(params)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        shapes = self._shapes(predicted, params)
        risks = rng.beta(*(np.fmax(each, _LEAST_SHAPE) for each in shapes))
        return super().replicate(risks, params, rng)

    def _inflation(self, params: Columns) -> Array:
        return _inflation(self.n, self._resolve(self.concentration, params))

    def _shapes(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        concentration, risk = self._resolve(self.concentration, params), np.clip(predicted, 0, 1)
        return concentration * risk, concentration * (1 - risk)

    def _tails(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        return _beta_binomial_tails(self.observed, self.n, *self._shapes(predicted, params))

    def _constants(self) -> dict[str, Array]:
        return {"n": self.n, **self._given(concentration=self.concentration)}


class DirichletMultinomial(Multinomial):
    """Counts by category, where the shares vary from sample to sample. The simulator gives the mean shares.

    Each sample's own shares are Dirichlet, with the shapes share × concentration. For a sample of n, the variance
    is the multinomial's times (n + concentration) / (1 + concentration).

    Args:
        counts: The count in each category. In a table, each row is a separate sample. NaN marks a missing value.
        concentration: Large values approach the multinomial. Give one number, a column with one for each sample,
            or the name of a parameter to calibrate.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: What each observation's log-likelihood is multiplied by: one number, or one for each.

    Example:
        >>> target = bc.targets.DirichletMultinomial([30, 10], concentration=20)
        >>> problem = bc.Problem(lambda p: {"y": [p["early"], 1 - p["early"]]}, {"early": (0, 1)}, {"y": target})
        >>> round(problem.log_likelihood({"early": 0.7}), 2)
        -2.54
    """

    _family = "dirichlet-multinomial"

    def __init__(self, counts: Any, concentration: Any, *, index: Any = None, weight: Any = 1.0) -> None:
        super().__init__(counts, index=index, weight=weight)
        self.concentration = self._positive_or_named("concentration", concentration)
        if not isinstance(self.concentration, str):
            given = np.where(self._present, self.concentration, np.nan)
            of_sample = np.nan_to_num(np.fmax.reduce(given, axis=-1, keepdims=True), nan=1.0)
            remedy = "Another category of that sample has a larger one. Give one value for all of a sample."
            self._refuse("concentration", given, given != of_sample, remedy)
            self.concentration = np.broadcast_to(of_sample, self.observed.shape)

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        # Negative binomial cells, plus an equal share of the constant for conditioning on their total.
        concentration, totals = self._resolve(self.concentration, params), self._totals

        def negative_binomial(size: Array, counts: Array) -> Array:
            events = scipy.special.xlogy(counts, totals / (totals + concentration))
            return _log_multisets(size, counts) - size * np.log1p(totals / concentration) + events

        with np.errstate(all="ignore"):
            cells = negative_binomial(concentration * self._shares(predicted), self.observed)
            categories = np.maximum(self._present.sum(axis=-1, keepdims=True), 1)
            return nan_as_log_zero(cells - negative_binomial(concentration, totals) / categories)

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        mean, variance = super().moments(predicted, params)
        return mean, variance * self._inflation(params)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        shapes = self._resolve(self.concentration, params) * np.nan_to_num(self._shares(predicted))
        # Gamma variates on the log scale, since those of small shapes underflow to 0.
        with np.errstate(all="ignore"):
            logs = np.log(rng.gamma(shapes + 1)) - rng.exponential(size=shapes.shape) / shapes
            return super().replicate(np.nan_to_num(np.exp(logs - logs.max(axis=-1, keepdims=True))), params, rng)

    def _inflation(self, params: Columns) -> Array:
        return _inflation(self._totals, self._resolve(self.concentration, params))

    def _tails(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        concentration, shares = self._resolve(self.concentration, params), self._shares(predicted)
        return _beta_binomial_tails(self.observed, self._totals, concentration * shares, concentration * (1 - shares))

    def _constants(self) -> dict[str, Array]:
        return {**super()._constants(), **self._given(concentration=self.concentration)}


def _inflation(size: Array, concentration: Array) -> Array:
    return (np.maximum(size, 1) + concentration) / (1 + concentration)


def _log_multisets(shape: Array, count: Array) -> Array:
    """The log of Γ(shape + count) / (Γ(shape) count!), by the beta function, which keeps its digits for huge shapes."""
    return np.where(count == 0, 0 * shape, -scipy.special.betaln(shape, count) - np.log(count))


def _beta_binomial_tails(count: Array, size: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The chances of a lower and of a higher count, each with half the chance of a tie."""

    def at_least(k: Array, first: Array, second: Array) -> Array:
        # There are k events or more if the k-th least of n uniform numbers lies below the sample's risk.
        chance = _chance_below(k, size - k + 1, first, second)
        return np.select([k <= 0, (k > size) | (first <= 0), second <= 0], [1.0, 0.0, 1.0], chance)

    count = np.round(count)
    with np.errstate(all="ignore"):
        below = at_least(size - count, b, a) + at_least(size - count + 1, b, a)
        return below / 2, (at_least(count, a, b) + at_least(count + 1, a, b)) / 2


def _chance_below(a: Array, b: Array, c: Array, d: Array) -> Array:
    """P(X < Y) for X ~ beta(a, b) and Y ~ beta(c, d), by quadrature over the logit of the narrower."""
    # X < Y is the same as 1 − Y < 1 − X, so the narrower can always be made the second.
    swap = 1 / a + 1 / b < 1 / c + 1 / d
    a, b, c, d = (np.where(swap, *pair) for pair in ((d, a), (c, b), (b, c), (a, d)))
    mode, sd, softplus = np.log(c / d), np.sqrt(1 / c + 1 / d), np.logaddexp
    peak = c * mode - (c + d) * softplus(0, mode)
    total, chance = np.zeros(mode.shape), np.zeros(mode.shape)
    for node in _NODES:
        logit = mode + node * sd
        density = np.exp(c * logit - (c + d) * softplus(0, logit) - peak)
        total += density
        chance += density * scipy.special.betainc(a, b, scipy.special.expit(logit))
    return chance / total
