"""Every method by name. The shared tests, the command line's help and the docs' table follow this list."""

from collections.abc import Collection
from dataclasses import fields, replace
from typing import Any

from bayescal.checks import one_of, spelling_hint
from bayescal.errors import InputError
from bayescal.methods.amis.method import AMIS
from bayescal.methods.base import Method
from bayescal.methods.emulator.method import Emulator
from bayescal.methods.noise import can_average
from bayescal.methods.optimizers.approximation import SPSA, KieferWolfowitz
from bayescal.methods.optimizers.bfgs import BFGS, Bootstrap
from bayescal.methods.optimizers.design_search import LHS, Grid
from bayescal.methods.optimizers.global_search import Annealing, Genetic
from bayescal.methods.optimizers.nelder_mead import NelderMead
from bayescal.methods.optimizers.rsm import RSM
from bayescal.methods.optimizers.stepit import Stepit
from bayescal.methods.reweighting.posterior import Reweighting
from bayescal.methods.reweighting.robbins_monro import RobbinsMonro
from bayescal.methods.reweighting.score_function import ScoreFunction
from bayescal.methods.samplers.ensemble import Emcee
from bayescal.methods.samplers.imis import IMIS
from bayescal.methods.samplers.mh import MH
from bayescal.methods.samplers.sir import SIR
from bayescal.priors.space import ParameterSpace
from bayescal.problem.model import Model

_CLASSES: tuple[type[Method], ...] = (
    AMIS,
    IMIS,
    SIR,
    MH,
    Emcee,
    Emulator,
    Reweighting,
    LHS,
    Grid,
    NelderMead,
    BFGS,
    Annealing,
    Genetic,
    Bootstrap,
    ScoreFunction,
    RSM,
    Stepit,
    KieferWolfowitz,
    RobbinsMonro,
    SPSA,
)
METHODS = {method.name: method for method in _CLASSES}
_SINGLE_RUNS = (IMIS, SIR, MH, Emcee)
_FEW_ROUNDS = (AMIS, Emulator, LHS, Grid)
# A round costs the user far more than a run does. See docs/benchmarks/runs-made-elsewhere.md.
_BATCH_IN_ROUNDS = 400


def option_names(method: type[Method]) -> list[str]:
    return [field.name for field in fields(method)]


def resolve(method: Any, options: dict[str, Any], other_keywords: tuple[str, ...] = ()) -> Method:
    """A method object from a name or an object, with `options` set on it."""
    if isinstance(method, type) and issubclass(method, Method):
        method = method()
    kind = type(method) if isinstance(method, Method) else METHODS[one_of("method", method, METHODS)]
    known = option_names(kind)
    for option in options:
        if option not in known:
            takers = [name for name, other in METHODS.items() if option in option_names(other)]
            elsewhere = f" It belongs to {', '.join(takers)}." if takers else ""
            hint = spelling_hint(option, [*known, *other_keywords])
            raise InputError(f"The method {kind.name!r} has no option {option!r}.{elsewhere} {hint}")
    return replace(method, **options) if isinstance(method, Method) else kind(**options)


def require_suited_source(method: Method, simulator: object, has_earlier_runs: bool) -> None:
    """Refuse a method that cannot work with what there is: a simulator, earlier runs, or both."""
    if simulator is None and (method._needs_simulator or not has_earlier_runs):
        able = " or ".join(repr(name) for name, each in METHODS.items() if not each._needs_simulator)
        raise InputError(
            f"The problem has no simulator, so it serves only the method {able}, with a table of earlier runs as "
            "runs=. For other methods, give a simulator, or bc.Batches for one that is run elsewhere."
        )
    if has_earlier_runs and not method._takes_earlier_runs:
        able = " or ".join(repr(name) for name, each in METHODS.items() if each._takes_earlier_runs)
        raise InputError(f"The method {method.name!r} cannot learn from earlier runs. Use {able}, or leave runs= out.")


def require_suited_noise(method: Method, model: Model) -> None:
    if not method._handles_process_noise:
        refuse_process_noise(f"The method {method.name!r}", model.noise)
    if model.noise == "monte-carlo" and model.n is None and type(method) in _SINGLE_RUNS and can_average(model.targets):
        raise InputError(
            f"The method {method.name!r} scores each run alone, so it cannot average out the noise as "
            "noise='monte-carlo' asks. Use 'amis', or give the simulator an argument `n` and set Problem(n=...), so "
            "that the noise can be lowered with more lives. If the noise is slight, leave `noise` out: it is then "
            "measured, and a warning says if it matters."
        )


def refuse_process_noise(job: str, noise: str | None) -> None:
    """For a job that compares the data with the simulator's mean output. `job` begins a sentence."""
    if noise == "process":
        able = [repr(name) for name, each in METHODS.items() if each._handles_process_noise]
        raise InputError(
            f"{job} cannot treat the data as one realisation of the simulator, as noise='process' asks. "
            f"Calibrate with {', '.join(able[:-1])} or {able[-1]}, and use the posterior's draws and intervals. "
            "If the noise comes only from simulating few lives, set noise='monte-carlo'."
        )


def in_few_rounds(method: Method, options: Collection[str] = ()) -> Method:
    """The method as it should be run through `Batches`. `options` names those that the user has just set."""
    if type(method) in _CLASSES and type(method) not in _FEW_ROUNDS:
        raise InputError(
            f"The method {method.name!r} asks for its runs in dozens or hundreds of small batches, and each would be a "
            "round of files for you. With Batches, use 'amis' (the default) or 'emulator' for a posterior, or 'lhs' or "
            "'grid' for the best-fitting sets of one round."
        )
    if isinstance(method, AMIS) and method.batch == AMIS.batch and "batch" not in options:
        return replace(method, batch=_BATCH_IN_ROUNDS)
    return method


def require_suited_priors(method: Method, space: ParameterSpace) -> None:
    if not method._takes_whole_numbers():
        space.require_continuous(
            f"The method {method.name!r}, with these options,",
            "Use 'amis' for a posterior or 'lhs' for the best-fitting sets, or hold the parameter fixed.",
        )
