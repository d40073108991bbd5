"""Where a table of runs says that the modes are. Nothing here runs the simulator.

A regression of the best rows is optimised, refitted to the rows nearest to that optimum, and so on until it stays put.
A regression of rows from all through the table gives further starts, for modes that the best rows do not lead to.
"""

import numpy as np
import scipy

from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.methods.amis.mode_search import Mode
from bayescal.methods.amis.surrogate_posterior import SurrogatePosterior, laplace_mixture, with_calibrated_precisions
from bayescal.methods.amis.surrogate_stages import NEGLIGIBLE_LOG_MASS, RANKING_SOFTNESS
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import farthest_first
from bayescal.numerics.mixtures import Mixture
from bayescal.surrogates.likelihood import MisfitLikelihood
from bayescal.surrogates.regression import InputTable, fit_regression

# The rows of a fit, for each parameter and besides. Under noise it takes more than a polynomial's terms would.
_ROWS_A_PARAMETER, _MORE_ROWS = 16, 100
# The broad regression takes this multiple of those rows, from this share of the table, the best first.
_BROAD_ROWS, _BROAD_SHARE = 2, 0.5
# Its optima are sought from so many of the best rows, and as many that lie far apart.
_STARTS = 24
# No more starts than these are followed.
MOST_MODES = 12
_MOST_REFITS = 4
# Optima within this squared distance, in sds, are one.
_SAME = 4.0


def locate_modes(density: SimulatorDensity, points: Points, rng: np.random.Generator) -> list[Mode]:
    """The modes that may hold some mass, the largest first. If there are `MOST_MODES`, there may be more."""
    size, table = _ROWS_A_PARAMETER * density.dimensions + _MORE_ROWS, InputTable(density.space)
    ranked = points[np.lexsort((points.miss, -points.log_posterior))]

    def fit(rows: Points, starts: Array) -> tuple[SurrogatePosterior, Mixture]:
        outputs, centre = density.outputs(rows), rows.scores[0]
        regression = fit_regression(
            table, density.targets, rows.scores, outputs, np.ones(len(rows)), table.params(centre[None])
        )
        likelihood = MisfitLikelihood(density.targets, regression.misfits, table)
        posterior = SurrogatePosterior(regression, likelihood, density.allowed)
        return with_calibrated_precisions(posterior, laplace_mixture(posterior, starts, centre, rng), centre, rng)

    def followed(normal: Mixture) -> Mode | None:
        for _ in range(_MOST_REFITS):
            if any(_holds(mode.normal, normal.means) for mode in modes):
                return None
            nearest = points[np.argsort(normal.distances(points.scores)[0], kind="stable")[:size]]
            posterior, moved = fit(nearest, normal.means)
            settled, normal = moved.distances(normal.means)[0, 0] < _SAME, moved
            if settled:
                break
        return None if any(_holds(mode.normal, normal.means) for mode in modes) else _mode(posterior, normal)

    count = min(_BROAD_ROWS * size, len(ranked))
    # The ranks thin out, so that the best rows have a say however large the table.
    broad = ranked[
        np.unique((np.linspace(0, 1, count) ** 2 * max(_BROAD_SHARE * len(ranked) - 1, count - 1)).astype(int))
    ]
    apart = broad.scores[farthest_first(broad.scores[: len(broad) // 2 + 1], _STARTS)]
    posterior, optima = fit(broad, np.concatenate([ranked.scores[:_STARTS], apart]))
    candidates = [_mode(posterior, Mixture.single(*each)) for each in zip(optima.means, optima.factors, strict=True)]
    best = max(each.log_mass for each in candidates)
    starts = [fit(ranked[:size], ranked.scores[:1])[1]]
    starts += [each.normal for each in candidates if each.log_mass > best - NEGLIGIBLE_LOG_MASS]
    modes: list[Mode] = []
    for start in starts:
        if len(modes) < MOST_MODES and (mode := followed(start)):
            modes.append(mode)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass >= modes[0].log_mass - NEGLIGIBLE_LOG_MASS]


def _holds(normal: Mixture, point: Array) -> bool:
    return bool(normal.distances(point)[0, 0] < _SAME + scipy.special.chdtri(normal.dimensions, 0.5))


def _mode(posterior: SurrogatePosterior, normal: Mixture) -> Mode:
    """Its mass is by Laplace's method. The misfits are shrunk by the fit's error, so a doubtful mode is kept."""
    misfits = posterior.regression(normal.means) * np.sqrt(posterior.powers)
    peak = posterior.likelihood(misfits, normal.means, softness=RANKING_SOFTNESS)[0] - (normal.means**2).sum() / 2
    log_mass = peak - normal.log_heights[0, 0] - normal.dimensions * np.log(2 * np.pi) / 2
    return Mode(normal, float(max(log_mass, -1e300)))
