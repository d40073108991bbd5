"""A direct search made to last under noise: restarted, with more lives or repeats once the noise hides its way."""

from collections.abc import Callable

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.noisy.landscape import Landscape, Visit
from bayescal.numerics.noisy.survey import Survey

# (landscape, point, axes, resolution, repeats) -> the best point, once differences fall below the resolution.
DirectSearch = Callable[[Landscape, Array, Array, float, int], Array]

# As shares of `rise`: the noise that is low enough, and the differences that matter where there is none.
_QUIET, _EXACT = 0.15, 1e-2
_MOST_FIRST_ROUNDS = 3


def search_in_rounds(survey: Survey, starts: Array, search: DirectSearch) -> None:
    """One round from each start, then rounds from the best, each in a freshly fitted frame."""
    landscape, repeats = survey.landscape, 1
    point = _best_of_first_rounds(survey, starts, search)
    # On a smooth function the caller has better means to the last digits.
    while not (landscape.frozen and survey.is_quiet):
        survey.update(point)
        before = landscape.at(point, 2 * repeats)
        noise_sd = survey.noise_sd / np.sqrt(repeats)
        found = search(landscape, point, survey.axes * max(repeats**-0.25, 0.4), _resolution(survey, repeats), repeats)
        after = landscape.at(found, 2 * repeats)
        gain = before - after if np.isfinite(after) else -np.inf
        point = found if gain > -noise_sd else point
        landscape.visit(point, after if point is found else before)
        survey.least_climb = 0.01 * gain if np.isfinite(gain) else 0.0
        if gain > max(2 * noise_sd, _EXACT * landscape.rise):
            continue
        if noise_sd <= _QUIET * landscape.rise:
            return
        if landscape.raise_lives(4):
            survey.forget()
        elif landscape.frozen:
            return
        else:
            repeats *= 2


def _resolution(survey: Survey, repeats: int) -> float:
    """Values that differ by less than this are in no order that can be trusted."""
    rounding = 1e-14 * abs(survey.value) if np.isfinite(survey.value) else 0.0
    hidden = (2 + np.log(survey.landscape.size)) * survey.noise_sd
    return float(max(hidden / np.sqrt(repeats), _EXACT * survey.landscape.rise, rounding))


def _best_of_first_rounds(survey: Survey, starts: Array, search: DirectSearch) -> Array:
    landscape, ends = survey.landscape, survey.landscape.ends
    for start in starts:
        survey.listen(start)
        # The noise falls on the way down, so a search that has gained much goes on with a finer resolution.
        for _ in range(_MOST_FIRST_ROUNDS):
            before, coarse = survey.value, _resolution(survey, 1)
            start = search(landscape, start, survey.axes, coarse, 1)
            survey.listen(start)
            if not (survey.value < before and _resolution(survey, 1) < coarse / 3):
                break
        ends.append(Visit(landscape.runs, start, survey.value))
        best = min(ends, key=lambda end: end.value)
        landscape.visit(best.point, best.value)
        if landscape.runs > landscape.budget / 3:
            break
    return best.point
