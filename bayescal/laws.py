"""The laws of a microsimulation's random draws.

Any argument may be an array, from which `draw(name, index=...)` picks for each life. A law of your own
needs `ppf` and `logpdf`, as SciPy's frozen distributions have.
"""

from bayescal.simulators.laws.discrete import Bernoulli, Categorical, Poisson
from bayescal.simulators.laws.quantities import Beta, LogNormal, Normal, Uniform
from bayescal.simulators.laws.times import Exponential, Gamma, Gompertz, PiecewiseExponential, Weibull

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
