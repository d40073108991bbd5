"""The problems of the false-confidence benchmark, by name."""

from collections.abc import Callable
from functools import partial

from benchmarks.problems import deceptive, large, noisy, shapes, simulators
from benchmarks.problems.bundled import SMALL, bundled
from benchmarks.problems.known import Known

HARD: dict[str, Callable[[], Known]] = {
    "funnel, 2": shapes.funnel,
    "funnel, 6": partial(shapes.funnel, 6, 1.5),
    "banana, 2": partial(shapes.banana, 2, 0.03),
    "banana, 8": partial(shapes.banana, 8, 0.2, 2),
    "ring": shapes.ring,
    "product of three": simulators.product,
    "3 unequal modes": shapes.unequal_modes,
    "6 modes, 4": partial(shapes.scattered_modes, 4, 6),
    "2 modes, 10": partial(shapes.scattered_modes, 10, 2),
    "1% basin, 2": shapes.small_basin,
    "1% basin, 4": partial(shapes.small_basin, 4),
    "Student t, 3": shapes.heavy_tails,
    "Cauchy, 2": partial(shapes.heavy_tails, 2, 1.0),
    "plateau": simulators.plateau,
    "terraces": simulators.terraces,
    "island": simulators.island,
    "ordered": simulators.ordered,
    "far tail": simulators.far_tail,
    "linear, 30": partial(simulators.linear, 30),
    "rates, 20": partial(simulators.rates, 20),
    "centred hierarchy": deceptive.hierarchy,
    "centred hierarchy, by targets": partial(deceptive.hierarchy, by_targets=True),
    "4 signs": deceptive.signs,
    "4 signs, 8": partial(deceptive.signs, 8),
    "4 signs, bare": partial(deceptive.signs, 4, bare=True),
    "second mode, 3": partial(deceptive.second_mode, 3),
    "second mode, 12": partial(deceptive.second_mode, 12),
    "jump, 3": partial(deceptive.jump, 3),
    "jump, 12": partial(deceptive.jump, 12),
    "shelf, 3": partial(deceptive.shelf, 3),
    "shelf, 12": partial(deceptive.shelf, 12),
    "ripples, 6": partial(deceptive.ripples, 6),
    "noise, with n": simulators.noisy,
    "noise, without n": partial(simulators.noisy, 400, raisable=False),
    **noisy.NOISY,
}

LARGE: dict[str, Callable[[], Known]] = {
    "onset, 30": partial(large.onset, 15),
    "network, 50": partial(large.network, 50, 100),
    "ranges, 22": partial(large.network, 22, 40, tolerance=0.15),
    "ranges, 36": partial(large.network, 36, 24, tolerance=0.05),
    "epidemic, 30": large.epidemic,
    "interactions, 20": large.interactions,
    "predator and prey, 8": large.predator_prey,
    "lognormals, 20": large.lognormals,
}

# One or two of each kind, for the methods that are too slow to be run on them all.
COMMON = (
    "funnel, 2",
    "banana, 2",
    "ring",
    "product of three",
    "3 unequal modes",
    "1% basin, 2",
    "Student t, 3",
    "plateau",
    "ordered",
    "far tail",
    "linear, 30",
    "noise, with n",
)

EASY: dict[str, Callable[[], Known]] = {
    **{name: partial(bundled, name) for name in SMALL if name != "three_state"},
    "linear, 1": partial(simulators.linear, 1),
    "linear, 4": partial(simulators.linear, 4, 12, 0.02),
}
