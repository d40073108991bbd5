"""What the trial runs showed, for programs and for people."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.methods.base import Method
from bayescal.methods.posterior.amis import AMIS
from bayescal.model import Model
from bayescal.results.wording import counted, joined, number, printable, seconds
from bayescal.targets.labels import cell_label

_MOST_TARGETS = 30
_OUTPUTS = {
    "normal": "mean",
    "multivariate-normal": "mean",
    "lognormal": "median",
    "binomial": "probability",
    "poisson": "rate",
    "negative-binomial": "rate",
    "multinomial": "probabilities",
    "binned": "sample",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Check:
    """What `bc.check` found. Print it for the whole account.

    Attributes:
        runs: The simulator runs that it made.
        seconds_per_run: The time of one run on one worker, once the simulator has started.
        noise_sd: The sd of the log-likelihood between runs near a fit: 0 without noise, NaN if unknown.
        unreachable: The targets with observations beyond all that the priors gave.
        warnings: Each finding, as `code: text`.
    """

    runs: int
    seconds_per_run: float
    noise_sd: float
    unreachable: tuple[str, ...]
    warnings: tuple[str, ...]
    _model: Model
    _judged: tuple[str, ...]
    _workers: int

    def __repr__(self) -> str:
        return f"{targets_as_read(self._model)}\n\n{self._findings([(AMIS(), {})])}"

    def _findings(self, planned: Iterable[tuple[Method, Mapping[str, int]]]) -> str:
        """`planned` holds each method to come, with its `ess` and `max_runs` if it has any."""
        lines = [
            f"Outputs  They match the targets, in {counted(self.runs, 'trial run')}.",
            f"Reach    {self._reach()}",
            f"Noise    {self._noise()}",
            f"Time     One run takes {seconds(self.seconds_per_run)}.",
            *(f"         {self._time(method, limits)}" for method, limits in planned),
            "",
            f"{counted(len(self.warnings), 'warning')}:" if self.warnings else "No check found a problem.",
            *(f"- {warning}" for warning in self.warnings),
        ]
        return "\n".join(map(printable, lines))

    def _reach(self) -> str:
        unjudged = [name for name in self._model.targets if name not in self._judged]
        if not self._judged:
            return "It cannot be judged from a log-likelihood alone."
        if self.unreachable:
            found = f"The priors do not reach {joined(self.unreachable)}."
        else:
            found = f"The priors reach every {'other ' * bool(unjudged)}target."
        return f"It cannot be judged for {joined(unjudged)}. {found}" if unjudged else found

    def _noise(self) -> str:
        if math.isnan(self.noise_sd):
            return "The simulator is stochastic, but too few repeated runs had any likelihood to say how much."
        if not self.noise_sd:
            return "None: a repeated run gave the same outputs."
        return f"The simulator is stochastic: near a fit, the log-likelihood varies with sd {self.noise_sd:.2g}."

    def _time(self, method: Method, limits: Mapping[str, int]) -> str:
        ess, size = limits.get("ess", 1000), self._model.space.size
        runs, bound = limits.get("max_runs") or method._run_cap(size, ess), "at most"
        # A rough rule, from the runs that amis takes on the ready problems.
        if isinstance(method, AMIS) and (usual := int(round(1.4 * ess + 200 * size, -2))) < runs:
            runs, bound = usual, "about"
        workers = f" on {self._workers} workers" if self._workers > 1 else ""
        time = seconds(self.seconds_per_run * math.ceil(runs / self._workers))
        return f"{method.name} will make {bound} {counted(runs, 'run')}: {time} of simulation{workers}."


def targets_as_read(model: Model) -> str:
    """Each target's family and size, with its first and last observation."""
    if not model.targets.has_data:
        return "Targets  None: the simulator gives the log-likelihood itself."
    lines = ["Targets"]
    for name, target in list(model.targets.items())[:_MOST_TARGETS]:
        lines += _target_lines(name, target)
    if len(model.targets) > _MOST_TARGETS:
        lines.append(f"  and {len(model.targets) - _MOST_TARGETS:,} more")
    return "\n".join(map(printable, lines))


def _target_lines(name: str, target: Any) -> Iterator[str]:
    cells = [tuple(map(int, cell)) for cell in np.argwhere(target._present)]
    missing = f" and {lost} missing" if (lost := target.observed.size - len(cells)) else ""
    wanted = f"; the simulator gives the {_OUTPUTS[target._family]}" if target._family in _OUTPUTS else ""
    yield f"  {name}: {target._family}, {counted(len(cells), 'observation')}{missing}{wanted}"
    constants = {title: each for title, each in target._constants().items() if each.shape == target.observed.shape}
    for at, cell in enumerate(cells):
        if at in (0, len(cells) - 1) or len(cells) == 3:
            beside = [f"{title} {number(values[cell], 6)}" for title, values in constants.items()]
            beside += [f"{title} {parameter}" for title, parameter in target._named.items()]
            label = f"{cell_label(target._axes, cell)}: " if cell else ""
            yield f"    {label}{', '.join([number(target.observed[cell], 6), *beside])}"
        elif at == 1:
            yield "    ..."
