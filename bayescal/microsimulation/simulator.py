"""A model of independent lives, as a simulator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.checks import whole_number
from bayescal.errors import InputError
from bayescal.microsimulation.draw import Draw, PlainUniforms
from bayescal.microsimulation.errors import MicrosimulationError
from bayescal.microsimulation.request import is_law

_MOST_AT_ONCE = 2**20


@dataclass(frozen=True)
class Microsimulation:
    """Independent lives whose parameters enter through the laws of their draws, or through `summarize`.

    It is an ordinary stochastic simulator for every method. It also lets `score-function`, `reweighting` and
    `robbins-monro` learn about other parameter sets from the lives of one. Set `Problem(..., n=...)`.

    Args:
        laws: From the parameters to a dict of laws, or of functions from covariates to a law.
        lives: From `draw` to a dict of outcomes, each an array with a row for each of `draw.n` lives. It
            never sees the parameters. More than about a million lives are simulated in several calls.
        summarize: From the outcomes' means over lives, and the parameters, to the simulator's outputs.
            Without it, the means are the outputs.
    """

    laws: Callable[..., Mapping[str, Any]]
    lives: Callable[..., Mapping[str, Any]]
    summarize: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        takes = {"laws": "the parameters", "lives": "`draw`", "summarize": "the means and the parameters"}
        for name, arguments in takes.items():
            given = getattr(self, name)
            if not callable(given) and (name != "summarize" or given is not None):
                raise InputError(f"{name} is {repr(given)[:80]}. Give a function of {arguments}, uncalled.")

    def __call__(self, params: Mapping[str, float], rng: Any = None, *, n: int) -> Any:
        """The outputs of `n` new lives."""
        n, rng, laws = whole_number("n", n), np.random.default_rng(rng), self._laws_at(params)
        totals: dict[str, Array] = {}
        for size in call_sizes(n):
            draw = Draw(laws, size, PlainUniforms(size, rng), np.random.default_rng(rng.integers(2**63)))
            for name, values in self._outcomes(draw).items():
                totals[name] = totals.get(name, 0.0) + np.einsum("i...->...", values, dtype=float)
        return self._outputs({name: total / n for name, total in totals.items()}, params)

    def _laws_at(self, params: Mapping[str, float]) -> Mapping[str, Any]:
        if any(isinstance(value, np.ndarray) and value.ndim for value in params.values()):
            raise MicrosimulationError("A Microsimulation takes one parameter set at a time. Drop vectorized=True.")
        laws = self.laws(dict(params))
        if not isinstance(laws, Mapping):
            raise MicrosimulationError(f"laws returned {repr(laws)[:80]}. Return a dict from names to laws.")
        for name, entry in laws.items():
            if isinstance(entry, type) or not (callable(entry) or is_law(entry)):
                raise MicrosimulationError(
                    f"The law {name!r} is {repr(entry)[:80]}. Give a law from bc.laws with its arguments, "
                    "an object with ppf and logpdf, or a function from covariates to either."
                )
        return laws

    def _outcomes(self, draw: Draw) -> dict[str, Array]:
        returned = self.lives(draw)
        if not hasattr(returned, "keys") or not len(returned.keys()):
            raise MicrosimulationError(f"lives returned {repr(returned)[:80]}. Return a dict of arrays.")
        outcomes = {name: np.asarray(returned[name]) for name in list(returned.keys())}
        for name, values in outcomes.items():
            if values.shape[:1] != (draw.n,):
                raise MicrosimulationError(
                    f"The outcome {name!r} has shape {values.shape}, but there are {draw.n} lives. Return one row "
                    "for each of draw.n lives, and leave means and ratios to summarize."
                )
            if values.dtype.kind not in "biuf":
                raise MicrosimulationError(f"The outcome {name!r} holds {values.dtype}. Return numbers or booleans.")
        return outcomes

    def _outputs(self, means: dict[str, Any], params: Mapping[str, float]) -> Any:
        return means if self.summarize is None else self.summarize(means, dict(params))


def call_sizes(n: int) -> list[int]:
    """Split `n` lives evenly among calls of `lives`, so that its arrays stay small."""
    calls = -(-n // _MOST_AT_ONCE)
    return [(n + call) // calls for call in range(calls)]
