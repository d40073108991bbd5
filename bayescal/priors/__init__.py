"""Priors from the figures that papers report or from R's arguments, and joint priors."""

from bayescal.priors.draws import from_draws
from bayescal.priors.families import beta, gamma, lognormal, normal
from bayescal.priors.joint import dirichlet, multivariate_normal

__all__ = ["beta", "dirichlet", "from_draws", "gamma", "lognormal", "multivariate_normal", "normal"]
