"""The quasi-Newton method, alone and with a parametric bootstrap."""

from dataclasses import dataclass
from typing import ClassVar

from bayescal.methods.optimizers.search import LocalOptimiser


@dataclass(frozen=True, kw_only=True)
class BFGS(LocalOptimiser):
    """Quasi-Newton descents from several starts: the fewest runs when the outputs are smooth.

    The update of Broyden, Fletcher, Goldfarb and Shanno (1970), with Powell's (1978) damping. Far from an optimum
    it uses the Gauss-Newton matrix, which needs no runs beyond the gradient's (Fletcher and Xu 1987).

    Args:
        objective: What is minimised: "likelihood", "posterior", "chi2", "wsse" or "sse", or for Binned targets
            "s1", "s2" or "s3".
        common_random_numbers: Whether the search gives every run of a stochastic simulator the same seed.
            By default it does.
        uncertainty: Where the draws come from: "hessian" (a normal approximation), "bootstrap" (refits to
            replicated data) or "none" (the estimate alone).
        start: A dict from each parameter's name to its first value. By default the priors are searched for one.
        starts: The number of searches. By default 6, doubled up to 24 while they end at different optima, or 1 if
            `start` is given.

    Example:
        >>> cases = bc.targets.Binomial(30, n=100)
        >>> problem = bc.Problem(lambda params: {"cases": params["p"]}, {"p": (0, 1)}, {"cases": cases})
        >>> result = bc.calibrate(problem, bc.methods.BFGS(starts=2), seed=1)
        >>> round(float(result["point_estimate"]["p"]), 2)
        0.3
    """

    name = "bfgs"


@dataclass(frozen=True, kw_only=True)
class Bootstrap(LocalOptimiser):
    """The optimum, then a refit to each of many data sets that the fitted model replicates.

    The parametric bootstrap of Efron and Tibshirani (1993), about the estimate that `BFGS` finds. The `draws` of
    `calibrate` is the number of refits, 1,000 by default.

    Args:
        objective: What is minimised: "likelihood", "posterior", "chi2", "wsse" or "sse", or for Binned targets
            "s1", "s2" or "s3".
        common_random_numbers: Whether the search gives every run of a stochastic simulator the same seed.
            By default it does.
        start: A dict from each parameter's name to its first value. By default the priors are searched for one.
        starts: The number of searches. By default 6, doubled up to 24 while they end at different optima, or 1 if
            `start` is given.

    Example:
        >>> cases = bc.targets.Binomial(30, n=100)
        >>> problem = bc.Problem(lambda params: {"cases": params["p"]}, {"p": (0, 1)}, {"cases": cases})
        >>> result = bc.calibrate(problem, bc.methods.Bootstrap(starts=2), draws=40, seed=1)
        >>> round(float(result["point_estimate"]["p"]), 2)
        0.3
    """

    name = "bootstrap"
    # Here it is no option.
    uncertainty: ClassVar[str] = "bootstrap"  # type: ignore[misc]
