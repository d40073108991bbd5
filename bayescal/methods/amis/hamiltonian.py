"""Hamiltonian Monte Carlo on a surrogate's posterior: many chains side by side, at no cost in simulator runs.

The importance weights are exact only if these draws follow the surrogate's posterior. So the chains run until their
autocorrelation has died away, and are thinned to that lag. The posterior's normalising constant, which the evidence
needs, comes from bridge sampling (Meng and Wong 1996).
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy

from bayescal.numerics.arrays import Array
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.weights import log_sum_exp

CHAINS = 128
# Near the best acceptance rate for Hamiltonian Monte Carlo (Beskos et al. 2013), and a little safer.
_ACCEPTANCE = 0.8
# Beyond this step, in sds, the leapfrog integrator is unstable on a normal.
_LARGEST_STEP = 2.0
# A trajectory of this length, in sds, takes a normal's draw to an independent one.
_TRAJECTORY = np.pi / 2
# The most steps of a trajectory: in the warm-up, after it, and between two draws.
_MOST_STEPS_IN_WARM_UP, _MOST_STEPS, _MOST_STEPS_A_LAG = 48, 256, 4608
# Trajectories are shortened until this share of them end where the constraint holds.
_ALLOWED_SHARE = 0.5
# A long tail takes longer trajectories. They are doubled, up to this multiple, until the chains mix within this lag.
_LONGEST, _WANTED_LAG = 8, 4
# Each trajectory's step size is multiplied by one of these. The short ones can enter a funnel's neck.
_STEP_FACTORS, _STEP_CHANCES = np.array([1.0, 0.25, 0.06]), np.array([0.85, 0.1, 0.05])
# A trajectory has diverged if its squared momentum is this many times the usual.
_DIVERGED = 4.0
# The metric is estimated afresh after each window of the warm-up.
_WINDOW, _LEAST_WINDOWS, _MOST_WINDOWS = 5, 2, 12
# Draws are kept at twice the lag at which every autocorrelation is below this. Theirs is then about 0.06 at most.
_CORRELATION = 0.25
# The lags that are tried. The chains run for four times the lag, and have not mixed if the last is too short.
_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
_LEAST_ITERATIONS = 16
# From this lag on, the test ends early if even so many times the present rate of decay would not pass it.
_LAG_TO_EXTRAPOLATE, _BENEFIT_OF_DOUBT = 8, 1.5
# A chain is trapped if its log density never comes within this of the usual one.
_TRAPPED_BELOW = 3.0
# Bridge sampling adds distributions between the posterior and a normal until its standard error is below this.
_BRIDGE_ERROR, _MOST_BRIDGES = 0.05, 12
# The log ratio of two neighbours has this sd, and each chain gives this many draws from each.
_BRIDGE_SPREAD, _BRIDGE_DRAWS = 1.5, 10
# The most steps between two of those. Neighbours differ little along the slow directions, where the chains lie apart.
_MOST_STEPS_A_BRIDGE_DRAW = 128


class Differentiable(Protocol):
    def log_density(self, scores: Array) -> Array: ...

    def gradient(self, scores: Array) -> Array:
        """It may be approximate, since each trajectory is accepted or rejected on `log_density`."""


class Normalised(NamedTuple):
    target: Differentiable
    draws: Array
    log_integral: float


class HamiltonianChains:
    """Chains that start at `starts`. `root` is a root of a guess at the covariance.

    `length` multiplies the length of the trajectories, to begin with.
    """

    def __init__(
        self, target: Differentiable, starts: Array, root: Array, rng: np.random.Generator, length: int = 1
    ) -> None:
        self._target, self._root, self._rng = target, root, rng
        self.points, self._log_densities = starts.copy(), target.log_density(starts)
        self._gradients, self._mean = target.gradient(starts), starts.mean(axis=0)
        self._step, self.length, self._shortening = len(root) ** -0.25, length, 1.0
        # The iterations between draws, and the draws that the test of mixing made. `test_mixing` sets both.
        self.thinning, self.trace = 0, starts[None]
        self._levels, self._has_replaced = self._log_densities[None], False

    def warm_up(self) -> None:
        """Tune the step size and the metric, until the log density stops rising."""
        before = -np.inf
        for window in range(_MOST_WINDOWS):
            self._replace_stragglers()
            points, gradients = [], []
            for _ in range(_WINDOW):
                self._tune(1.5, min(8 * (window + 1), _MOST_STEPS_IN_WARM_UP))
                points.append(self.points.copy())
                gradients.append(self._gradients.copy())
            change = self._adapt_metric(np.concatenate(points[1:]), np.concatenate(gradients[1:]))
            self._mean = np.mean(points[1:], axis=(0, 1))
            now, error = np.median(self._log_densities), scipy.stats.iqr(self._log_densities) / np.sqrt(CHAINS)
            if window + 1 >= _LEAST_WINDOWS and abs(now - before) < 4 * error and change < 1.6:
                break
            before = now
        for _ in range(_WINDOW):
            self._tune(1.0, _MOST_STEPS_IN_WARM_UP)

    def _tune(self, rate: float, most_steps: int) -> None:
        """One iteration. A smaller step cannot help a trajectory that ends outside the constraint."""
        acceptance, allowed_share = self._iterate(most_steps)
        self._step = min(self._step * np.exp(rate * (acceptance - _ACCEPTANCE)), _LARGEST_STEP)
        self._shortening = min(self._shortening * np.exp(rate * (allowed_share - _ALLOWED_SHARE)), 1)

    @property
    def _usual_steps(self) -> float:
        return float(max(self.length * self._shortening * _TRAJECTORY / self._step, 1))

    def test_mixing(self, patience: float = 1.0) -> bool:
        """Run until the chains have forgotten where they were. Nothing adapts during the run that passes.

        The autocorrelations are about the mean of all chains, so chains that stay apart fail, as with R-hat.
        `patience` is the share of the most work that they may take.
        """
        most_steps = patience * _MOST_STEPS_A_LAG
        while (
            self.length < _LONGEST
            and self._shortening == 1
            and 2 * self._usual_steps < min(_MOST_STEPS, most_steps / _WANTED_LAG)
        ):
            if self._mixes_within(_WANTED_LAG):
                return True
            if not self._replace_trapped():
                self.length *= 2
        lag = max((each for each in _LAGS if each * min(self._usual_steps, _MOST_STEPS) <= most_steps), default=1)
        return self._mixes_within(lag) or (self._replace_trapped() and self._mixes_within(lag))

    def _mixes_within(self, longest_lag: int) -> bool:
        points, log_densities = list[Array](), list[Array]()
        for lag in _LAGS[: _LAGS.index(longest_lag) + 1]:
            while len(points) < max(4 * lag, _LEAST_ITERATIONS):
                self._iterate()
                points.append(self.points.copy())
                log_densities.append(self._log_densities.copy())
            self.trace = np.array(points)
            self._levels = np.array(log_densities)
            correlation = _largest_autocorrelation(self.trace, self._levels, lag)
            if correlation < _CORRELATION:
                self.thinning = 2 * lag
                return True
            if lag >= _LAG_TO_EXTRAPOLATE:
                decay = correlation / _largest_autocorrelation(self.trace, self._levels, lag // 2)
                if correlation * min(decay, 1) ** (_BENEFIT_OF_DOUBT * (longest_lag - lag) / (lag / 2)) > _CORRELATION:
                    break
        return False

    def _replace_trapped(self) -> bool:
        """Once only: chains that stayed far below the others, as in a minor mode, start again from one of those."""
        usual, highest = np.median(self._levels), self._levels.max(axis=0)
        trapped = highest < usual - _TRAPPED_BELOW
        if self._has_replaced or not trapped.any():
            return False
        self._restart(trapped)
        self._has_replaced = True
        self.warm_up()
        return True

    def advance(self, iterations: int) -> Array:
        """Where the chains stand after so many more iterations."""
        for _ in range(iterations):
            self._iterate()
        return self.points.copy()

    def normalised(self, reached: Differentiable, earlier: Normalised | None) -> Normalised:
        """The log of the integral of `reached`, which is the target without any part that the chains cannot reach.

        `earlier` is a similar density. It saves most of the work, if each one's draws would serve for the other.
        """
        draws = self.trace[:: self.thinning // 2].reshape(-1, self.trace.shape[2])
        if earlier:
            here, there = (_log_ratios(reached, earlier.target, points) for points in (draws, earlier.draws))
            estimate, error = _bridge(here, there)
            if error < _BRIDGE_ERROR and abs(log_sum_exp(there) - np.log(len(there)) - estimate) < 4 * _BRIDGE_ERROR:
                return Normalised(reached, draws, earlier.log_integral + estimate)
        return Normalised(reached, draws, self._bridge_to_normal(reached, draws))

    def _bridge_to_normal(self, target: Differentiable, draws: Array) -> float:
        # The normal comes from the warm-up. One fitted to these very draws would bias the estimate.
        rng, normal = np.random.default_rng(self._rng.integers(2**63)), Mixture.single(self._mean, self._root)
        independent = self._mean + rng.standard_normal((4 * len(draws), len(self._mean))) @ self._root.T
        at_normal, at_power = (_log_ratios(target, normal, points) for points in (independent, draws))
        power, total = 1.0, 0.0
        for _ in range(_MOST_BRIDGES):
            if _bridge(power * at_power, power * at_normal)[1] < _BRIDGE_ERROR:
                break
            lower = max(power - _BRIDGE_SPREAD / at_power.std(), power / 4)
            between = HamiltonianChains(_Between(target, normal, lower), draws[-CHAINS:], self._root, rng)
            # Nearer the normal, the tails are short.
            between._step, between.length, between._shortening = self._step, max(self.length // 4, 1), self._shortening
            lag = int(np.clip(_MOST_STEPS_A_BRIDGE_DRAW // between._usual_steps, 1, self.thinning // 2))
            draws = np.concatenate([between.advance(lag) for _ in range(_BRIDGE_DRAWS + 2)][2:])
            at_lower = _log_ratios(target, normal, draws)
            total += _bridge((power - lower) * at_power, (power - lower) * at_lower)[0]
            at_power, power = at_lower, lower
        return total + _bridge(power * at_power, power * at_normal)[0]

    def _iterate(self, most_steps: int = _MOST_STEPS) -> tuple[float, float]:
        """One trajectory of each chain.

        Of those at the full step size, it returns the mean chance of acceptance if the constraint holds at their end,
        and the share for which it does.
        """
        rng, root, count = self._rng, self._root, len(self.points)
        # Long trajectories vary the more, so that no direction comes back to where it began.
        length = _TRAJECTORY * (rng.uniform(0.7, 1.3) if self.length == 1 else self.length * rng.uniform(0.4, 1.4))
        length *= self._shortening
        steps = int(np.clip(np.ceil(length / self._step), 1, most_steps))
        step_size = self._step if self._shortening == 1 else min(self._step, length / steps)
        factors = rng.choice(_STEP_FACTORS, count, p=_STEP_CHANCES)
        sizes = (step_size * factors * rng.uniform(0.7, 1.2, count))[:, None]
        momenta = rng.standard_normal(self.points.shape)
        energies = (momenta**2).sum(axis=1) / 2 - self._log_densities
        points, gradients = self.points, self._gradients
        with np.errstate(all="ignore"):
            for step in range(steps):
                momenta = momenta + (sizes if step else sizes / 2) * (gradients @ root)
                # A trajectory that diverges is rejected, and until then must not overflow.
                points = np.clip(points + sizes * (momenta @ root.T), -1e3, 1e3)
                gradients = np.clip(np.nan_to_num(self._target.gradient(points)), -1e50, 1e50)
            momenta = momenta + sizes / 2 * (gradients @ root)
            log_densities = self._target.log_density(points)
            log_chances = np.nan_to_num(energies + log_densities - (momenta**2).sum(axis=1) / 2, nan=-np.inf)
        taken = -rng.standard_exponential(count) < log_chances
        self.points[taken], self._gradients[taken] = points[taken], gradients[taken]
        self._log_densities[taken] = log_densities[taken]
        # A trajectory that has diverged ends with a huge momentum, wherever it is.
        barred = (log_densities == -np.inf) & ((momenta**2).sum(axis=1) < _DIVERGED * (len(root) + 10))
        chances = np.exp(np.minimum(log_chances[(factors == 1) & ~barred], 0))
        return float(chances.mean()) if len(chances) else _ACCEPTANCE, float(1 - barred[factors == 1].mean())

    def _replace_stragglers(self) -> None:
        """During warm-up, chains far below the others start again from one of those."""
        size, values = self.points.shape[1], self._log_densities
        finite = values[values > -np.inf]
        behind = ~(values > np.quantile(finite, 0.6) - 10 - 5 * np.sqrt(size)) if len(finite) else values < -np.inf
        if behind.any() and not behind.all():
            self._restart(behind)

    def _restart(self, chains: Array) -> None:
        sources = self._rng.choice(np.flatnonzero(~chains), chains.sum())
        for state in (self.points, self._gradients, self._log_densities):
            state[chains] = state[sources]

    def _adapt_metric(self, points: Array, gradients: Array) -> float:
        """The geometric mean of the draws' covariance and the inverse of the gradients' (Seyboldt et al. 2023).

        For a normal it is exact, however few the draws. Returns the largest factor by which any sd changed.
        """
        ridge = 1e-3 * np.eye(len(self._root))
        spread = np.cov(np.linalg.solve(self._root, points.T)) + ridge
        steepness = np.cov((gradients @ self._root).T) + ridge
        half, inverse_half = _power(steepness, 0.5), _power(steepness, -0.5)
        change = _power(inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half, 0.5)
        self._root = self._root @ change
        factors = np.linalg.eigvalsh(change)
        self._step = min(self._step / factors[0], len(self._root) ** -0.25) if factors[0] < 0.5 else self._step
        return float(max(factors[-1], 1 / factors[0]))


class _Between:
    """target^power × normal^(1 - power)"""

    def __init__(self, target: Differentiable, normal: Mixture, power: float) -> None:
        self._target, self._normal, self._power = target, normal, power
        self._inverse = np.linalg.inv(normal.factors[0])

    def log_density(self, scores: Array) -> Array:
        return self._power * self._target.log_density(scores) + (1 - self._power) * self._normal.log_density(scores)

    def gradient(self, scores: Array) -> Array:
        pull = (scores - self._normal.means[0]) @ self._inverse.T @ self._inverse
        return self._power * self._target.gradient(scores) - (1 - self._power) * pull


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ axes.T


def _largest_autocorrelation(points: Array, log_densities: Array, lag: int) -> float:
    """Over each parameter, its distance from its median, and the log density. The axes are (iteration, chain)."""
    distances = np.abs(points - np.median(points, axis=(0, 1)))
    series = np.concatenate([points, distances, log_densities[..., None]], axis=2)
    if not np.isfinite(series).all():
        return 1.0
    series -= series.mean(axis=(0, 1))
    variances = np.maximum((series**2).mean(axis=(0, 1)), 1e-300)
    return float(((series[lag:] * series[:-lag]).mean(axis=(0, 1)) / variances).max())


def _log_ratios(first: Differentiable, second: Differentiable | Mixture, points: Array) -> Array:
    return np.maximum(first.log_density(points), -1e100) - np.maximum(second.log_density(points), -1e100)


def _bridge(at_first: Array, at_second: Array) -> tuple[float, float]:
    """The log ratio of two densities' integrals, and its standard error, from their log ratio at draws of each."""
    log_odds = np.log(len(at_first) / len(at_second))
    both = np.concatenate([at_first, at_second]) + log_odds

    def imbalance(estimate: float) -> float:
        return float(log_sum_exp(scipy.special.log_expit(both - estimate)) - np.log(len(at_first)))

    margin = np.log(len(both)) + 1
    lowest, highest = np.clip([both.min(), both.max()], np.median(at_first) - 1e6, np.median(at_first) + 1e6)
    if imbalance(lowest - margin) <= 0 or imbalance(highest + margin) >= 0:
        return float(np.median(at_first)), np.inf
    estimate = scipy.optimize.brentq(imbalance, lowest - margin, highest + margin, xtol=1e-4)
    chances = scipy.special.expit(both - estimate)
    variance = 1 / max(chances @ (1 - chances), 1e-300) - 1 / len(at_first) - 1 / len(at_second)
    return float(estimate), float(np.sqrt(max(variance, 0)))
