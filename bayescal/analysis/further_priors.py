"""Parameters that were not calibrated, such as costs, drawn for a probabilistic sensitivity analysis."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.priors.space import ParameterSpace
from bayescal.problem.definition import Problem


class FurtherPriors:
    """`space` holds the problem's parameters and the further ones. These may take the place of fixed values."""

    def __init__(self, problem: Problem, priors: Any) -> None:
        if not isinstance(priors, Mapping):
            raise InputError(f"priors is {priors!r:.80}. Give a dict from each further parameter's name to its prior.")
        calibrated = problem._model.space
        self._priors, self.names = dict(priors), [name for key in priors for name in _names(key)]
        if clash := [name for name in self.names if name in calibrated.varying]:
            raise InputError(
                f"priors names {listed(clash)}, which the result has draws of. Give only parameters that were not "
                "calibrated. To change a calibrated parameter's prior, calibrate again."
            )
        kept = {key: prior for key, prior in problem.priors.items() if key not in self.names}
        self.space = ParameterSpace({**kept, **priors}, problem.constraint, problem._model.vectorized)

    def draw(self, size: int, seed: int) -> dict[str, Array]:
        """Each prior has a stream of its own, so scenarios share its draws whatever other priors they have."""
        drawn: dict[str, Array] = {}
        for key, prior in self._priors.items():
            if any(name in self.space.varying for name in _names(key)):
                own = ParameterSpace({key: prior}, None, False)
                rng = np.random.default_rng([seed, zlib.crc32(",".join(_names(key)).encode())])
                drawn.update(zip(own.varying, own.completed(own.sample_prior(size, rng)).T, strict=True))
        return drawn


def _names(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)
