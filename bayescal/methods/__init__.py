"""The methods, as objects: `calibrate(problem, NelderMead(starts=10))`. Their options are their public part."""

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

__all__ = [
    "AMIS",
    "BFGS",
    "IMIS",
    "LHS",
    "MH",
    "RSM",
    "SIR",
    "SPSA",
    "Annealing",
    "Bootstrap",
    "Emcee",
    "Emulator",
    "Genetic",
    "Grid",
    "KieferWolfowitz",
    "NelderMead",
    "Reweighting",
    "RobbinsMonro",
    "ScoreFunction",
    "Stepit",
]
