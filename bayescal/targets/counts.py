"""Targets that are counts."""

from typing import Any

import numpy as np
import scipy

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array, Columns
from bayescal.targets.base import SamplingTarget

# A solver's rates and probabilities leave their range by its tolerance. An excursion is negligible if it amounts to
# under a hundredth of an event (a thousandth, where no count is above 1), which moves the log-likelihood by as little;
_NEGLIGIBLE_EVENTS = (1e-3, 1e-2)
# or to under this share of the largest observed rate, which is a tenth of SciPy's default relative tolerance;
_NEGLIGIBLE_SHARE = 1e-4
# or to the rounding of a sum of probabilities. A probability is never allowed more than the last figure.
_ROUNDING, _MOST_FOR_A_PROBABILITY = 1e-12, 1e-3
# A count computed as proportion × size is whole only to within this relative error.
_WHOLE_TOLERANCE = 1e-9


class _Counts(SamplingTarget):
    # The largest output that the family can take, and how far outside its range each cell's may stray.
    _ceiling = np.inf
    _tolerance: Array

    def __init__(self, counts: Any, index: Any, weight: Any) -> None:
        super().__init__(counts, index, weight)
        self._refuse("a count", self.observed, self.observed < 0, "Give counts of 0 or more.")
        self._refuse_fractions(
            "a count",
            self.observed,
            "Give a whole number of events. Multiply a proportion or rate by its denominator, or use a "
            "Normal target with its standard error.",
        )

    def _refuse_fractions(self, argument: str, values: Array, remedy: str) -> None:
        self._refuse(argument, values, np.abs(values - np.round(values)) > _WHOLE_TOLERANCE * np.abs(values), remedy)

    def _inflation(self, params: Columns) -> Array | float:
        """The factor by which a concentration raises a binomial's or a multinomial's variance."""
        return 1.0

    def _log_factorials(self) -> Array:
        return scipy.special.gammaln(self.observed + 1)

    def _masked(self, values: Array) -> Array:
        """0 at missing cells, where the simulator may give values that a random generator would refuse."""
        return np.where(self._present, values, 0)

    def _negligible(self, size: Array) -> Array:
        """The tolerance for outputs that give expected counts when multiplied by `size`."""
        size = np.where(self._present & (size > 0), size, np.nan)
        events = np.clip(_NEGLIGIBLE_EVENTS[0] * np.nanmax(self.observed), *_NEGLIGIBLE_EVENTS)
        largest = np.fmax.reduce(self.observed / size, axis=None)
        # A cell without people says nothing, so it gets the most.
        return np.nan_to_num(
            np.maximum(events / size, max(_NEGLIGIBLE_SHARE * largest, _ROUNDING)), nan=_MOST_FOR_A_PROBABILITY
        )

    def _impossible(self, predicted: Array, params: Columns) -> Array:
        return (predicted < -self._tolerance) | (predicted > self._ceiling + self._tolerance)

    def _settled(self, predicted: Array) -> Array:
        return np.where(self._impossible(predicted, {}), predicted, np.clip(predicted, 0, self._ceiling))

    def _nan_if_impossible(self, predicted: Array) -> Array:
        return np.where(self._impossible(predicted, {}), np.nan, np.clip(predicted, 0, self._ceiling))


def nan_as_log_zero(cells: Array) -> Array:
    return np.where(np.isnan(cells), -np.inf, cells)


class Binomial(_Counts):
    """Events among `n` people. The simulator gives the probability of the event.

    Args:
        counts: The numbers of events: a number, list, array, Series or DataFrame. NaN marks a missing value.
        n: The number of people: one number, or one for each count.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: What each observation's log-likelihood is multiplied by: one number, or one for each.

    Example:
        >>> target = bc.targets.Binomial(12, n=100)
        >>> problem = bc.Problem(lambda p: {"y": p["risk"]}, {"risk": (0, 1)}, {"y": target})
        >>> round(problem.log_likelihood({"risk": 0.1}), 2)
        -2.31
    """

    _family = "binomial"
    _ceiling = 1.0

    def __init__(self, counts: Any, n: Any, *, index: Any = None, weight: Any = 1.0) -> None:
        super().__init__(counts, index, weight)
        self.n = self._for_each_cell("n", n)
        self._refuse("n", self.n, ~(self.n >= 0) | np.isinf(self.n), "Give the number of people at risk.")
        self._refuse_fractions("n", self.n, "Give a whole number of people; for person-time use Poisson.")
        above = (self.observed > self.n) & self._present
        if above.any():
            remedy = f"That is above its n = {self.n[above][0]:.10g}. Check that the two are not swapped."
            self._refuse("a count", self.observed, above, remedy)
        self._tolerance = np.minimum(self._negligible(self.n), _MOST_FOR_A_PROBABILITY)

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        special, others, probability = scipy.special, self.n - self.observed, self._nan_if_impossible(predicted)
        log_coefficient = special.gammaln(self.n + 1) - self._log_factorials() - special.gammaln(others + 1)
        return nan_as_log_zero(
            log_coefficient + special.xlogy(self.observed, probability) + special.xlog1py(others, -probability)
        )

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        probability = self._settled(predicted)
        return self.n * probability, self.n * probability * (1 - probability)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        sizes = np.round(self._masked(self.n)).astype(np.int64)
        return rng.binomial(sizes, self._masked(np.clip(predicted, 0, 1))).astype(float)

    def _constants(self) -> dict[str, Array]:
        return {"n": self.n}

    def _miss(self, predicted: Array) -> Array:
        return np.abs(self._settled(predicted) - np.clip(predicted, 0, 1))


class Poisson(_Counts):
    """Events in an exposure, such as person-years. The simulator gives the rate.

    Args:
        counts: The numbers of events: a number, list, array, Series or DataFrame. NaN marks a missing value.
        exposure: The time or population at risk: one number, or one for each count. With the default of 1,
            the simulator gives the expected count.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: What each observation's log-likelihood is multiplied by: one number, or one for each.

    Example:
        >>> target = bc.targets.Poisson(18, exposure=1000)
        >>> problem = bc.Problem(lambda p: {"y": p["rate"]}, {"rate": (0, 1)}, {"y": target})
        >>> round(problem.log_likelihood({"rate": 0.02}), 2)
        -2.47
    """

    _family = "poisson"

    def __init__(self, counts: Any, exposure: Any = 1.0, *, index: Any = None, weight: Any = 1.0) -> None:
        super().__init__(counts, index, weight)
        self.exposure = self._positive("exposure", exposure)
        self._tolerance = self._negligible(self.exposure)

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        with np.errstate(all="ignore"):
            mean = self.exposure * self._nan_if_impossible(predicted)
            return nan_as_log_zero(scipy.special.xlogy(self.observed, mean) - mean - self._log_factorials())

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        mean = self.exposure * self._settled(predicted)
        return mean, mean.copy()

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        return rng.poisson(self._masked(self.exposure * np.maximum(predicted, 0))).astype(float)

    def _constants(self) -> dict[str, Array]:
        return {"exposure": self.exposure}


class NegativeBinomial(_Counts):
    """Counts that vary more than Poisson counts do. The simulator gives the rate.

    The mean is rate × exposure, and the variance is mean + mean² / dispersion.

    Args:
        counts: The numbers of events: a number, list, array, Series or DataFrame. NaN marks a missing value.
        dispersion: The k of epidemiology, and R's `size`: large values approach the Poisson. Give one number,
            one for each count, or the name of a parameter to calibrate.
        exposure: The time or population at risk: one number, or one for each count. With the default of 1,
            the simulator gives the expected count.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: What each observation's log-likelihood is multiplied by: one number, or one for each.

    Example:
        >>> target = bc.targets.NegativeBinomial(18, dispersion=5, exposure=1000)
        >>> problem = bc.Problem(lambda p: {"y": p["rate"]}, {"rate": (0, 1)}, {"y": target})
        >>> round(problem.log_likelihood({"rate": 0.02}), 2)
        -3.17
    """

    _family = "negative-binomial"

    def __init__(
        self, counts: Any, dispersion: Any, exposure: Any = 1.0, *, index: Any = None, weight: Any = 1.0
    ) -> None:
        super().__init__(counts, index, weight)
        self.dispersion = self._positive_or_named("dispersion", dispersion)
        self.exposure = self._positive("exposure", exposure)
        self._tolerance = self._negligible(self.exposure)

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        size, counts = self._resolve(self.dispersion, params), self.observed
        with np.errstate(all="ignore"):
            size, mean = np.where(size > 0, size, np.nan), self.exposure * self._nan_if_impossible(predicted)
            # The beta function keeps its digits when the dispersion is huge; a difference of gammas does not.
            log_coefficient = -scipy.special.betaln(size, counts + 1) - np.log(size + counts)
            cells = log_coefficient - size * np.log1p(mean / size) + scipy.special.xlogy(counts, mean / (mean + size))
        return nan_as_log_zero(cells)

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        mean = self.exposure * self._settled(predicted)
        return mean, mean + mean**2 / self._resolve(self.dispersion, params)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        size = np.where(self._present, self._resolve(self.dispersion, params), 1)
        mean = self._masked(self.exposure * np.maximum(predicted, 0))
        return rng.poisson(rng.gamma(size, mean / size)).astype(float)

    def _constants(self) -> dict[str, Array]:
        return {**self._given(dispersion=self.dispersion), "exposure": self.exposure}


class Multinomial(_Counts):
    """Counts by category, such as stage at diagnosis. The simulator gives the categories' probabilities.

    The probabilities are scaled to sum to 1 over the categories that are not missing.

    Args:
        counts: The count in each category. In a table, each row is a separate sample. NaN marks a missing value.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: What each observation's log-likelihood is multiplied by: one number, or one for each.

    Example:
        >>> target = bc.targets.Multinomial([30, 10])
        >>> problem = bc.Problem(lambda p: {"y": [p["early"], 1 - p["early"]]}, {"early": (0, 1)}, {"y": target})
        >>> round(problem.log_likelihood({"early": 0.7}), 2)
        -2.18
    """

    _family = "multinomial"

    def __init__(self, counts: Any, *, index: Any = None, weight: Any = 1.0) -> None:
        super().__init__(counts, index, weight)
        if self.observed.ndim == 0 or self.observed.shape[-1] < 2:
            raise InputError(
                f"{self._title} has counts of shape {self.observed.shape}. "
                "Give at least two categories along the last axis."
            )
        self._totals = np.nansum(self.observed, axis=-1, keepdims=True)
        self._tolerance = np.minimum(self._negligible(self._totals), _MOST_FOR_A_PROBABILITY)

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        # Poisson cells, plus an equal share of the constant for conditioning on their total: each cell is
        # then a sensible term alone, and together they are the multinomial.
        special, totals, mean = scipy.special, self._totals, self._totals * self._shares(predicted)
        conditioning = special.gammaln(totals + 1) - special.xlogy(totals, totals) + totals
        conditioning /= np.maximum(self._present.sum(axis=-1, keepdims=True), 1)
        return nan_as_log_zero(special.xlogy(self.observed, mean) - mean - self._log_factorials() + conditioning)

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        shares = self._shares(predicted)
        return self._totals * shares, self._totals * shares * (1 - shares)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        totals = np.round(self._totals[..., 0]).astype(np.int64)
        return rng.multinomial(totals, np.nan_to_num(self._shares(predicted))).astype(float)

    def _impossible(self, predicted: Array, params: Columns) -> Array:
        # The outputs may be on any scale, such as numbers of people.
        total = self._masked(np.maximum(predicted, 0)).sum(axis=-1, keepdims=True)
        return predicted < -self._tolerance * total

    def _shares(self, predicted: Array) -> Array:
        probabilities = self._masked(self._nan_if_impossible(predicted))
        with np.errstate(all="ignore"):
            return np.where(self._totals > 0, probabilities / probabilities.sum(axis=-1, keepdims=True), 0)

    def _constants(self) -> dict[str, Array]:
        return {"n": np.broadcast_to(self._totals, self.observed.shape)}
