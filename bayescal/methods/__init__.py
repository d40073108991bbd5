"""The methods, as objects: `calibrate(problem, NelderMead(starts=10))`. Their options are their public part."""

from bayescal.methods.amis.method import AMIS
from bayescal.methods.emulator.method import Emulator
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
