"""How the counts in a sample's bins vary from study to study, without censoring and with it.

`shares` are the bins' probabilities, all above 0, with a row for each run. Time runs along the last axis.
"""

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.targets.censoring import from_here_on


class CompleteCounts:
    """One multinomial over all cells."""

    def __init__(self, size: int) -> None:
        self.size = size

    def s1_cells(self, counts: Array, shares: Array) -> Array:
        """Σ count × ln share. The other two terms cancel in the sum, and make each cell best at its own count."""
        return counts * np.log(shares) + counts - self.size * shares

    def log_ways(self, counts: Array) -> Array:
        """What makes `s1_cells` a log-likelihood: Poisson cells, with equal parts of the multinomial's constant."""
        gammaln, size = scipy.special.gammaln, self.size
        conditioning = (gammaln(size + 1) - size * np.log(size) + size) / counts.size
        return counts * (np.log(size) - 1) - gammaln(counts + 1) + conditioning

    def variance(self, shares: Array) -> Array:
        return self.size * shares * (1 - shares)

    def covariance(self, shares: Array) -> Array:
        """Between all cells, for the shares of one run."""
        return self.size * (np.diag(shares.ravel()) - np.outer(shares, shares))

    def replicate(self, shares: Array, rng: np.random.Generator) -> Array:
        cells = shares.reshape(len(shares), int(np.prod(shares.shape[1:])))
        return rng.multinomial(self.size, cells).reshape(shares.shape).astype(float)


class CensoredCounts(CompleteCounts):
    """Kaplan–Meier counts, of which the share `followed` was seen. Each row of a grid is a life table."""

    def __init__(self, size: int, followed: Array) -> None:
        super().__init__(size)
        self.followed = followed
        self._unseen_odds = np.divide(1 - followed, followed, out=np.zeros(followed.shape), where=followed > 0)

    def s1_cells(self, counts: Array, shares: Array) -> Array:
        """A binomial term for each bin: its events, among those who were followed through it.

        In sum, an event adds the log share of its bin, and a censored time the log share that outlasts it.
        """
        (events, survivors), reaching = self._seen(counts), from_here_on(shares)
        passing = np.append(reaching[..., 1:], reaching[..., -1:], axis=-1)
        cells = events * np.log(shares / reaching) + survivors * np.log(passing / reaching)
        # The last bin has no term of its own, so it holds that of the row's size.
        cells[..., -1] = super().s1_cells(counts.sum(axis=-1), reaching[..., 0])
        return cells

    def log_ways(self, counts: Array) -> Array:
        (events, survivors), gammaln = self._seen(counts), scipy.special.gammaln
        cells = gammaln(events + survivors + 1) - gammaln(events + 1) - gammaln(survivors + 1)
        cells[..., -1] = super().log_ways(counts.sum(axis=-1))
        return cells

    def variance(self, shares: Array) -> Array:
        own, passed_on = self._greenwood(shares)
        return super().variance(shares) + self.size * shares * (own + shares * passed_on)

    def covariance(self, shares: Array) -> Array:
        rows = shares.reshape(-1, shares.shape[-1])
        own, passed_on = (terms.reshape(rows.shape) for terms in self._greenwood(shares))
        # More events in one bin leave fewer for every later one.
        onward = rows * (passed_on - self._unseen_odds.reshape(rows.shape) / from_here_on(rows))
        above = [np.triu(np.outer(*pair), 1) for pair in zip(onward, rows, strict=True)]
        added = scipy.linalg.block_diag(*above)
        added = added + added.T + np.diag((rows * (own + rows * passed_on)).ravel())
        return super().covariance(shares) + self.size * added

    def replicate(self, shares: Array, rng: np.random.Generator) -> Array:
        """New studies, which lose the same shares to follow-up as the real one did."""
        at_risk = super().replicate(shares, rng).sum(axis=-1)
        counts, hazards = np.zeros(shares.shape), shares / from_here_on(shares)
        for at in range(shares.shape[-1] - 1):
            watched = np.floor(at_risk * self.followed[..., at] + rng.random(at_risk.shape)).astype(np.int64)
            counts[..., at] = at_risk * (rng.binomial(watched, hazards[..., at]) / np.maximum(watched, 1))
            at_risk = at_risk - counts[..., at]
        counts[..., -1] = at_risk
        return counts

    def _seen(self, counts: Array) -> tuple[Array, Array]:
        """Those seen to have their event in each bin, and those seen to outlast it."""
        return self.followed * counts, self.followed * (from_here_on(counts) - counts)

    def _greenwood(self, shares: Array) -> tuple[Array, Array]:
        """The variance that censoring adds, by Greenwood's formula: a bin's own term, and that of earlier bins."""
        reaching = from_here_on(shares)
        passing = reaching - shares
        terms = np.divide(self._unseen_odds * shares, reaching * passing, out=np.zeros(shares.shape), where=passing > 0)
        return self._unseen_odds * passing / reaching, np.cumsum(terms, axis=-1) - terms
