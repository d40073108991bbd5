"""The quasi-Newton method."""

from dataclasses import dataclass

from bayescal.methods.point.searching import LocalOptimiser


@dataclass(frozen=True, kw_only=True)
class BFGS(LocalOptimiser):
    """Quasi-Newton descents from several starts: the fewest runs when the outputs are smooth.

    The update of Broyden, Fletcher, Goldfarb and Shanno (1970), with Powell's (1978) damping. Far from an optimum
    it takes the Gauss-Newton matrix, which the gradient's runs give for nothing (Fletcher and Xu 1987).
    """

    name = "bfgs"
