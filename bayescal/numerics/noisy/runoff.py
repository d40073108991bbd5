"""A last contest, on fresh runs, between the estimate and places that the search has left behind.

Loud noise forces designs to be wide, and a quadratic over a wide design can have its minimum in the wrong place.
"""

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.noisy.frames import coded
from bayescal.numerics.noisy.landscape import Landscape, mean_value
from bayescal.numerics.noisy.survey import Survey

_RIVALS = 8
# In the units of a frame that is known to suit the function: a place nearer than this is the estimate itself.
_APART = 0.1
# The standard errors by which a rival must win.
_CLEARLY = 2.5
_FEWEST_RUNS, MOST_RUNS = 60, 600


def runoff(survey: Survey, point: Array, searched: Array) -> None:
    """Go back from `point` to an earlier visit, or to `searched`, the search's own end, if that is clearly lower."""
    landscape = survey.landscape
    runs = min(landscape.remaining, MOST_RUNS)
    rivals = _rivals(survey, point, searched)
    if runs < _FEWEST_RUNS or not len(rivals):
        return
    # Half of the rivals drop out at each stage.
    totals, stages = np.zeros(len(rivals)), int(np.ceil(np.log2(len(rivals))))
    for _ in range(stages):
        repeats = max(runs // (3 * stages * len(rivals)), 1)
        totals = totals + repeats * np.array([mean_value(row) for row in _repeated(landscape, rivals, repeats)])
        kept = np.argsort(totals, kind="stable")[: (len(rivals) + 1) // 2]
        rivals, totals = rivals[kept], totals[kept]
    if _beats(landscape, rivals[0], point, min(landscape.remaining // 2, runs // 3)):
        landscape.visit(rivals[0], np.nan)


def _rivals(survey: Survey, point: Array, searched: Array) -> Array:
    """Visits spread over the search, more of them from its beginning, where it moved the most."""
    visits = survey.landscape.visits
    counts = np.array([visit.runs for visit in visits])
    rows = np.searchsorted(counts, np.geomspace(survey.cost, max(counts[-1], 1), _RIVALS - 2)).clip(0, len(visits) - 1)
    rivals = np.unique([searched, visits[0].point, *(visits[row].point for row in rows)], axis=0)
    apart = _APART if survey.model is not None and survey.model.relative_error < 0.5 else 0.0
    return rivals[np.linalg.norm(coded(rivals, point, survey.axes), axis=1) > apart]


def _beats(landscape: Landscape, rival: Array, point: Array, repeats: int) -> bool:
    """Welch's test, on runs that played no part in choosing the rival. A rival that falls behind is dropped early."""
    values = np.empty((2, 0))
    for count in (repeats // 4, repeats - repeats // 4):
        values = np.hstack([values, _repeated(landscape, np.stack([rival, point]), count)])
        theirs, ours = (mean_value(row) for row in values)
        if np.isinf([theirs, ours]).any():
            return theirs < ours
        if theirs > ours:
            return False
    error = np.sqrt(sum(row[np.isfinite(row)].var(ddof=1) / np.isfinite(row).sum() for row in values))
    return bool(ours - theirs > _CLEARLY * error)


def _repeated(landscape: Landscape, points: Array, repeats: int) -> Array:
    return landscape(np.repeat(points, repeats, axis=0)).reshape(len(points), repeats)
