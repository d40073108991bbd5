"""How often a method says `converged` and is wrong, and how often it raises a false alarm.

python -m benchmarks.false_confidence [METHOD ... | others] [SEEDS]
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import bayescal as bc
from bayescal.methods.registry import METHODS
from benchmarks.problems.catalogue import COMMON, EASY, HARD
from benchmarks.problems.known import Known
from benchmarks.problems.lives import HARD_LIVES
from benchmarks.tables import header, row

# For the default, which runs on every problem, and for the other methods.
SEEDS, FEWER_SEEDS = 10, 5
# These take a minute each, so they get a third of the seeds.
_SLOW = ("centred hierarchy", "centred hierarchy, by targets")
# The emulator has other surrogates for many parameters and for noise, so it gets these as well, at its defaults.
_FOR_EMULATOR = (
    "linear, 30",
    "rates, 20",
    "4 signs, 8",
    "second mode, 12",
    "jump, 12",
    "shelf, 12",
    "cohort of 10,000",
    "rare events",
    "noisy linear, 10",
    "noisy modes",
)
# The default runs at its defaults. The others get smaller budgets, so that the whole takes hours and not days.
SETTINGS: dict[str, dict[str, Any]] = {
    "imis": {"max_runs": 20_000},
    "sir": {"max_runs": 300_000},
    "mh": {"max_runs": 8000},
    "emcee": {"max_runs": 25_000},
    "reweighting": {"max_runs": 6},
    "annealing": {"max_runs": 6000},
    "genetic": {"max_runs": 10_000},
    "bootstrap": {"draws": 100, "max_runs": 5000},
    "score-function": {"max_runs": 20},
    "robbins-monro": {"max_runs": 20},
}


@cache
def built(make: Callable[[], Known]) -> Known:
    return make()


def settings_for(method: str) -> dict[str, Any]:
    if method in ("amis", "emulator"):
        return {}
    # The posterior's mode, so that a point method answers the same question as a sampler.
    own = {"objective": "posterior", "max_runs": 2000} if METHODS[method].kind == "point" else {"ess": 400}
    return {"draws": 1000, **own, **SETTINGS.get(method, {})}


def tally(method: str, known: Known, seeds: int = SEEDS) -> Counter[str]:
    counts: Counter[str] = Counter()
    for seed in range(1, seeds + 1):
        try:
            result = bc.calibrate(known.problem, method, seed=seed, progress=False, **settings_for(method))
        except bc.InputError:
            continue
        attrs = result["posterior"].attrs
        wrong = attrs["converged"] and known.is_missed_by(result)
        codes = {line.split(":")[0] for line in attrs["warnings"].splitlines()}
        counts.update(results=1, converged=attrs["converged"], wrong=int(wrong), silent=int(wrong and not codes))
        counts.update(
            runs=attrs["simulator_runs"], alarmed=int(not attrs["converged"] or bool(codes - {"not-an-interval"}))
        )
    return counts


def tallies(method: str, problems: Mapping[str, Callable[[], Known]], seeds: int = SEEDS) -> dict[str, Counter[str]]:
    found = {}
    for name, make in problems.items():
        found[name] = tally(method, built(make), max(seeds // 3, 1) if name in _SLOW else seeds)
        print(method, name, dict(found[name]), file=sys.stderr)
    return found


def problems_for(method: str) -> tuple[Mapping[str, Callable[[], Known]], Mapping[str, Callable[[], Known]]]:
    if METHODS[method].needs_microsimulation:
        return HARD_LIVES, {}
    names = {"amis": HARD, "emulator": (*COMMON, *_FOR_EMULATOR)}.get(method, COMMON)
    return {name: HARD[name] for name in names}, EASY


def main(arguments: list[str]) -> None:
    methods = [each for each in arguments if not each.isdigit()]
    if methods == ["others"]:
        methods = [name for name in METHODS if name != "amis"]
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    header("Method", "Results", "Converged", "Of those, wrong", "With no warning", "Where", "False alarms")
    details = {}
    for method in methods or METHODS:
        seeds = next((int(each) for each in arguments if each.isdigit()), SEEDS if method == "amis" else FEWER_SEEDS)
        hard, easy = (tallies(method, problems, seeds) for problems in problems_for(method))
        total, alarms = sum(hard.values(), Counter()), sum(counts["alarmed"] for counts in easy.values())
        where = "; ".join(f"{name} ({counts['wrong']})" for name, counts in hard.items() if counts["wrong"])
        counted = [total["results"], total["converged"], total["wrong"], total["silent"]]
        row([f"`{method}`", *counted, where, f"{alarms} of {len(easy) * seeds}" if easy else ""])
        details[method] = hard
    if "amis" in details:
        header("Problem, parameters", "Mean runs", "Converged", "Of those, wrong")
        for name, counts in details["amis"].items():
            results = counts["results"]
            row([name, round(counts["runs"] / results), f"{counts['converged']} of {results}", counts["wrong"]])


if __name__ == "__main__":
    main(sys.argv[1:])
