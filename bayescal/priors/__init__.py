"""Priors from the figures that papers report: a mean and sd, or a 95% interval."""

from bayescal.priors.families import beta, gamma, lognormal, normal

__all__ = ["beta", "gamma", "lognormal", "normal"]
