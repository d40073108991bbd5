"""Right-censored samples in bins, as a life table.

`counts` are Kaplan–Meier counts: what the bins would hold had everyone been followed to the end.
`followed` is the share of each count that was in fact seen.
"""

import numpy as np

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
    entering = from_here_on(np.bincount(positions, minlength=bins))
    # To reach the last bin is to be seen in it.
    counts[-1], seen[-1] = counts[-1] + beyond, entering[-1]
    at_risk = from_here_on(counts)
    on_entry = np.divide(entering, at_risk, out=np.ones(bins), where=at_risk > 0)
    # Once all have had their event nobody is left to lose, and the share stays as it was.
    on_entry = np.minimum.accumulate(on_entry)
    midway = (on_entry + np.append(on_entry[1:], on_entry[-1])) / 2
    return counts, np.divide(seen, counts, out=midway, where=counts > 0)


def from_here_on(values: Array) -> Array:
    """The sum of each bin and all later ones."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
