"""Targets: observed data, each with the likelihood that ties it to a simulator's output."""

from bayescal.targets.binned import Binned
from bayescal.targets.continuous import LogNormal, MultivariateNormal, Normal, StudentT
from bayescal.targets.counts import Binomial, Multinomial, NegativeBinomial, Poisson
from bayescal.targets.interval import Interval
from bayescal.targets.overdispersed import BetaBinomial, DirichletMultinomial

__all__ = [
    "BetaBinomial",
    "Binned",
    "Binomial",
    "DirichletMultinomial",
    "Interval",
    "LogNormal",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
]
