"""Every method by name. The shared tests, the command line's help and the docs' table follow this list."""

from dataclasses import fields, replace
from typing import Any

from bayescal.checks import one_of, spelling_hint
from bayescal.errors import InputError
from bayescal.methods.base import Method
from bayescal.methods.noisy.approximation import SPSA, KieferWolfowitz
from bayescal.methods.noisy.rsm import RSM
from bayescal.methods.noisy.stepit import Stepit
from bayescal.methods.point.annealing import Annealing
from bayescal.methods.point.bfgs import BFGS
from bayescal.methods.point.bootstrap import Bootstrap
from bayescal.methods.point.genetic import Genetic
from bayescal.methods.point.grid import Grid
from bayescal.methods.point.lhs import LHS
from bayescal.methods.point.nelder_mead import NelderMead
from bayescal.methods.posterior.amis import AMIS
from bayescal.methods.posterior.emulator import Emulator
from bayescal.methods.posterior.ensemble import Emcee
from bayescal.methods.posterior.imis import IMIS
from bayescal.methods.posterior.mh import MH
from bayescal.methods.posterior.sir import SIR
from bayescal.methods.reweighted.reweighting import Reweighting
from bayescal.methods.reweighted.robbins_monro import RobbinsMonro
from bayescal.methods.reweighted.score_function import ScoreFunction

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
