"""The methods, as objects: `calibrate(problem, NelderMead(starts=10))`. Their options are their public part."""

from bayescal.methods.posterior.amis import AMIS
from bayescal.methods.posterior.sir import SIR

__all__ = ["AMIS", "SIR"]
