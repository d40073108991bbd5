"""The quasi-Newton method, alone and with a parametric bootstrap.

The descent itself is `Descents` in numerics/descent.py, which `search.descend` runs from every start at once.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from bayescal.fit import Fit, Task
from bayescal.methods.optimizers.base import Optimiser
from bayescal.methods.optimizers.search import descend, doublings, find_starts, multistart_cap, optimise, start_count


@dataclass(frozen=True, kw_only=True)
class BFGS(Optimiser):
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

    start: Any = None
    starts: int | None = None

    def _search_cap(self, parameters: int) -> int:
        return multistart_cap(parameters, start_count(self.start, self.starts))

    def _fit(self, task: Task) -> Fit:
        objective = self._objective_function(task)
        first = find_starts(objective, task.rng, self.start, start_count(self.start, self.starts))
        return optimise(task, self, objective, first, descend, doublings(self.start, self.starts))


@dataclass(frozen=True, kw_only=True)
class Bootstrap(BFGS):
    """Refits to many data sets that the fitted model replicates.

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
    # A ClassVar, so that it is not among the options.
    uncertainty: ClassVar[str] = "bootstrap"  # type: ignore[misc]
