"""Right-censored samples in bins, as a life table.

`counts` are Kaplan–Meier counts: what the bins would hold had everyone been followed to the end.
`followed` is the share of each count that was in fact seen. Time runs along the last axis.
"""

import numpy as np
import scipy

from bayescal.arrays import Array


def spread_to_the_right(times: Array, censored: Array) -> tuple[Array, float]:
    """Share out each censored observation among all later ones, which is Kaplan and Meier's estimate.

    Returns the mass of each observation, and the mass beyond the end of follow-up.
    """
    order = np.lexsort((censored, times))
    later = np.arange(len(times))[::-1]
    carried = np.empty(len(times))
    carried[order] = np.cumprod(np.where(censored[order], (later + 1) / np.maximum(later, 1), 1))
    beyond = float(carried[order[-1]]) if censored[order[-1]] else 0.0
    return np.where(censored, 0, carried), beyond


def life_table(times: Array, censored: Array, positions: Array, bins: int) -> tuple[Array, Array]:
    """`counts` and `followed` for one group, whose times lie in the bins at `positions`."""
    if not len(times):
        return np.zeros(bins), np.ones(bins)
    masses, beyond = spread_to_the_right(times, censored)
    counts, seen = np.bincount(positions, masses, bins), np.bincount(positions, ~censored, bins)
    entering = _from_here_on(np.bincount(positions, minlength=bins))
    # To reach the last bin is to be seen in it.
    counts[-1], seen[-1] = counts[-1] + beyond, entering[-1]
    at_risk = _from_here_on(counts)
    on_entry = np.divide(entering, at_risk, out=np.ones(bins), where=at_risk > 0)
    # Once all have had their event nobody is left to lose, and the share stays as it was.
    on_entry = np.minimum.accumulate(on_entry)
    midway = (on_entry + np.append(on_entry[1:], on_entry[-1])) / 2
    return counts, np.divide(seen, counts, out=midway, where=counts > 0)


def log_likelihood(counts: Array, followed: Array, shares: Array) -> Array:
    """A binomial term for each bin: its events, among those who were followed through it."""
    special, hazard = scipy.special, _hazards(shares)
    events, survivors = followed * counts, followed * np.maximum(_from_here_on(counts) - counts, 0)
    ways = special.gammaln(events + survivors + 1) - special.gammaln(events + 1) - special.gammaln(survivors + 1)
    return ways + special.xlogy(events, hazard) + special.xlog1py(survivors, -hazard)


def seen_counts(counts: Array, followed: Array) -> tuple[Array, Array]:
    """The events in each bin, and the people last known to have reached it."""
    at_risk = _from_here_on(counts)
    lost = -np.diff(followed, axis=-1, prepend=1) * at_risk
    return followed * counts, lost


def added_variance(total: float, followed: Array, shares: Array) -> Array:
    """What censoring adds to the multinomial variance of each count, by Greenwood's formula."""
    reaching = _from_here_on(shares)
    passing = reaching - shares
    unseen = np.divide(1 - followed, followed, out=np.zeros(followed.shape), where=followed > 0)
    earlier = np.divide(unseen * shares, reaching * passing, out=np.zeros(shares.shape), where=passing > 0)
    return total * shares * (unseen * passing / reaching + shares * (np.cumsum(earlier, axis=-1) - earlier))


def replicate(sizes: Array, followed: Array, shares: Array, rng: np.random.Generator) -> Array:
    """New counts for groups of `sizes`, which lose the same shares to follow-up as the real ones did."""
    counts, at_risk, hazards = np.zeros(shares.shape), sizes.astype(float), _hazards(shares)
    for at in range(shares.shape[-1] - 1):
        watched = np.floor(at_risk * followed[..., at] + rng.random(at_risk.shape)).astype(np.int64)
        counts[..., at] = at_risk * (rng.binomial(watched, hazards[..., at]) / np.maximum(watched, 1))
        at_risk = at_risk - counts[..., at]
    counts[..., -1] = at_risk
    return counts


def _hazards(shares: Array) -> Array:
    return np.minimum(shares / _from_here_on(shares), 1)


def _from_here_on(values: Array) -> Array:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
