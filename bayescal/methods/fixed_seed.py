"""The warning `fixed-seed`: a stochastic model that sets its own seed passes for deterministic, and is not."""

from weakref import WeakKeyDictionary

from bayescal.errors import Notice
from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.noise import is_stochastic, runs_from_the_best
from bayescal.methods.roughness import FEWEST_RUNS, Neighbourhood, Roughness
from bayescal.simulators.microsimulation import Microsimulation

# A frozen error of this many standard errors in each target moves the posterior by about as many of its sds.
_BIASING = 0.2
# `is_stochastic` may take this many runs.
_REPEATS = 3
# The most runs that a search makes, and the least budget that can spare them.
MOST_RUNS, _LEAST_BUDGET = 50, 150

_REMEDY = (
    "Take out the line that sets the seed, or give the simulator an argument `seed` and set the seed from that, "
    "without binding it to a value."
)
_HARM = "One sample of lives then passes for the truth, so the estimates are displaced and the intervals too narrow."

# What the search found, and whether that can bias the answer, so that no job pays for it twice.
_found: WeakKeyDictionary[Evaluator, tuple[Notice | None, bool]] = WeakKeyDictionary()


def stops_for_fixed_seed(evaluator: Evaluator) -> bool:
    """Whether a fixed seed can bias the answer, so that a method should stop. The review then gives the warning.

    Call it once a few hundred runs have been made. It costs nothing unless they look rough, and then at most 50 runs.
    """
    notice, biased = find_fixed_seed(evaluator)
    if notice and biased:
        stopped = "The calibration stopped early for this; with max_runs, it goes on."
        _found[evaluator] = Notice("fixed-seed", f"{notice.text.strip()} {stopped}"), True
    elif notice:
        # Nearer the fit the error may be larger, so the review looks again.
        _found.pop(evaluator, None)
    return biased


def look_before_the_budget_ends(evaluator: Evaluator) -> None:
    """A method may spend all of the user's `max_runs`, and leave none for the review."""
    if evaluator.budget >= _LEAST_BUDGET and not evaluator.in_rounds:
        evaluator.before_last_runs(MOST_RUNS, find_fixed_seed)


def find_fixed_seed(evaluator: Evaluator, *, always: bool = False, smooth: bool = False) -> tuple[Notice | None, bool]:
    """The warning, and whether the answer can be biased.

    `always` makes new runs even if the old ones look smooth, and `smooth` says that they are known to be.
    """
    if evaluator in _found:
        return _found[evaluator]
    stochastic, runs = evaluator.seen_stochastic, runs_from_the_best(evaluator)
    if stochastic or len(runs) < 2 or isinstance(evaluator.model.simulator, Microsimulation):
        return None, False
    near = Neighbourhood(evaluator, runs)
    spare = 0 if evaluator.in_rounds else evaluator.remaining
    resets = not evaluator.in_rounds and evaluator.resets_generator(near.point)
    if not (always or resets or (not smooth and near.looks_rough())):
        return _found.setdefault(evaluator, (None, False))
    stochastic = evaluator.seen_stochastic
    if stochastic is None and spare >= _REPEATS:
        stochastic = is_stochastic(evaluator, int(runs[0]))
    if stochastic is not False:
        return None, False
    if min(spare, evaluator.remaining) < FEWEST_RUNS:
        return _verdict(near.roughness_without_runs(), resets)
    _found[evaluator] = _verdict(near.roughness(evaluator.remaining), resets)
    return _found[evaluator]


def _verdict(roughness: Roughness | None, resets: bool) -> tuple[Notice | None, bool]:
    large = roughness is not None and roughness.size >= _BIASING
    if not (large or resets):
        return None, False
    if resets:
        finding = "The model resets R's random number generator, so every run draws the same numbers."
    else:
        finding = "The simulator's runs repeat exactly, yet it seems to be a stochastic model that sets its own seed."
    if roughness is None:
        size = f"The error that this freezes into the outputs could not be measured. {_HARM}"
    elif large:
        size = (
            f"Its outputs, most of all {roughness.target!r}, are jagged in the parameters, with an error of roughly "
            f"{roughness.size:.1f} of the targets' standard errors. {_HARM}"
        )
    else:
        size = "The error that this freezes into the outputs seems small beside the targets' standard errors."
    otherwise = (
        "" if resets else "If it draws no random numbers, tighten its solver's tolerances, or round less inside it."
    )
    return Notice("fixed-seed", f"{finding} {size} {_REMEDY} {otherwise}"), large or roughness is None
