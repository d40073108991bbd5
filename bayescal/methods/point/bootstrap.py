"""The parametric bootstrap, as a method of its own."""

from dataclasses import dataclass
from typing import ClassVar

from bayescal.methods.point.searching import LocalOptimiser


@dataclass(frozen=True, kw_only=True)
class Bootstrap(LocalOptimiser):
    """The optimum, then a refit to each of many data sets that the fitted model replicates.

    After Efron and Tibshirani (1993). `draws` is the number of refits, 1,000 by default.
    """

    name = "bootstrap"
    # Here it is no option.
    uncertainty: ClassVar[str] = "bootstrap"  # type: ignore[misc]
