"""The laws of a microsimulation's random draws.

Any argument may be an array, from which `draw(name, index=...)` picks for each life. A law of your own
needs `ppf` and `logpdf`, as SciPy's frozen distributions have.
"""

from bayescal.laws.discrete import Bernoulli, Categorical, Poisson
from bayescal.laws.piecewise import PiecewiseExponential
from bayescal.laws.quantities import Beta, LogNormal, Normal, Uniform
from bayescal.laws.times import Exponential, Gamma, Gompertz, Weibull

__all__ = [
    "Bernoulli",
    "Beta",
    "Categorical",
    "Exponential",
    "Gamma",
    "Gompertz",
    "LogNormal",
    "Normal",
    "PiecewiseExponential",
    "Poisson",
    "Uniform",
    "Weibull",
]
