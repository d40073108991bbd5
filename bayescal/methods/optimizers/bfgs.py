"""The quasi-Newton method, alone and with a parametric bootstrap."""

from dataclasses import dataclass
from typing import ClassVar

from bayescal.methods.optimizers.search import LocalOptimiser


@dataclass(frozen=True, kw_only=True)
class BFGS(LocalOptimiser):
    """Quasi-Newton descents from several starts: the fewest runs when the outputs are smooth.

    The update of Broyden, Fletcher, Goldfarb and Shanno (1970), with Powell's (1978) damping. Far from an optimum
    it takes the Gauss-Newton matrix, which the gradient's runs give for nothing (Fletcher and Xu 1987).
    """

    name = "bfgs"


@dataclass(frozen=True, kw_only=True)
class Bootstrap(LocalOptimiser):
    """The optimum, then a refit to each of many data sets that the fitted model replicates.

    After Efron and Tibshirani (1993). `draws` is the number of refits, 1,000 by default.
    """

    name = "bootstrap"
    # Here it is no option.
    uncertainty: ClassVar[str] = "bootstrap"  # type: ignore[misc]
