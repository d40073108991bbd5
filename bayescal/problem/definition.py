"""A calibration problem: a simulator, priors and targets."""

import math
import secrets
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from bayescal.checks import listed, one_of, true_or_false, variable_name, whole_number
from bayescal.errors import CalibrationWarning, InputError, SimulatorError
from bayescal.priors.space import ParameterSpace
from bayescal.problem.model import NOISES, Call, Model, global_generators_kept
from bayescal.problem.outside import SetupError
from bayescal.targets.collection import GivenLogLikelihood, TargetSet


def no_simulator(params: Any = None, **_: Any) -> NoReturn:
    """Stands in for the simulator of a problem that has none."""
    raise SetupError("This job must run the simulator, and the problem has none. Give the problem a simulator.")


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its priors and the data to fit. Any method can calibrate it, and it cannot be changed.

    Args:
        simulator: The model: a function from a dict of parameters to a dict with an entry for each target.
            If it has an argument `rng`, it gets a seeded NumPy generator, and if it has `seed`, an integer.
            `bc.Batches` stands for one that is run elsewhere. None makes a problem that serves only the method
            "emulator", with a table of earlier runs.
        priors: For each parameter's name, a uniform range (low, high), a prior from `bayescal.priors`, a
            frozen SciPy distribution, or a number to hold it fixed. A joint prior stands under a tuple of names.
        targets: For each output to fit, its data in a family from `bayescal.targets` or a class of your own.
        outputs: The names of other outputs to keep with each draw, such as costs.
        vectorized: Whether the simulator takes an array for each parameter and runs all sets at once.
        n: The number of individuals to simulate, passed to the simulator as `n`. A method may raise it.
        constraint: A function of the same dict of parameters. Where it returns False the set is ruled out,
            and the simulator is not run.
        validation: Further targets, in the same form, that are predicted and reported but never fitted.
        noise: What a stochastic simulator's noise means. "monte-carlo": it comes from simulating few lives, and the
            data are compared with the mean output. "process": the data are one realisation, as one outbreak is.
            None is taken as "monte-carlo", with a warning where the choice matters.

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> problem
        Problem(parameters=['risk'], targets=['cases'])
    """

    simulator: Callable[..., Any] | None
    priors: Mapping[Any, Any]
    targets: Mapping[str, Any]
    _: KW_ONLY
    outputs: Sequence[str] = ()
    vectorized: bool = False
    n: int | None = None
    constraint: Callable[..., Any] | None = None
    validation: Mapping[str, Any] | None = None
    noise: str | None = None

    if TYPE_CHECKING:

        @property
        def _model(self) -> Model: ...

    def __post_init__(self) -> None:
        if self.constraint is not None and not callable(self.constraint):
            raise InputError(f"constraint is {self.constraint!r}. Give a function from the parameters to a bool.")
        vectorized = true_or_false("vectorized", self.vectorized)
        n = None if self.n is None else whole_number("n", self.n)
        noise = None if self.noise is None else one_of("noise", self.noise, NOISES)
        space = ParameterSpace(self.priors, self.constraint, vectorized)
        targets = TargetSet.read(self.targets, space)
        given = None if isinstance(self.validation, Mapping) and not self.validation else self.validation
        validation = None if given is None else TargetSet.read(given, space, "validation")
        if validation and not targets.has_data:
            raise InputError("A problem from a log-likelihood has no outputs to validate. Give it targets.")
        names = [self.outputs] if isinstance(self.outputs, str) else self.outputs
        if not hasattr(names, "__iter__"):
            raise InputError(f"outputs is {names!r}. Give a list of names from the simulator's mapping.")
        outputs = tuple(dict.fromkeys(variable_name("output", name) for name in names))
        extras = tuple(name for name in outputs if name not in targets)
        simulator = no_simulator if self.simulator is None else self.simulator
        vars(self).update(
            priors=MappingProxyType(dict(self.priors)),
            targets=MappingProxyType(dict(self.targets)),
            validation=None if self.validation is None else MappingProxyType(dict(self.validation)),
            outputs=outputs,
            n=n,
            _model=Model(simulator, space, targets, extras, vectorized, n, validation, noise),
        )

    @classmethod
    def from_log_likelihood(
        cls,
        f: Callable[..., Any],
        priors: Mapping[str, Any],
        *,
        vectorized: bool = False,
        n: int | None = None,
        constraint: Callable[..., Any] | None = None,
        noise: str | None = None,
    ) -> "Problem":
        """A problem from a function that computes the log-likelihood itself, and so needs no targets.

        Args:
            f: A function from a dict of parameters to a number. -inf is zero likelihood, and NaN is a failed run.
            priors: Each parameter's prior, as for `Problem`.
            vectorized: Whether `f` takes an array for each parameter and returns a value for each set.
            n: The number of individuals to simulate, passed to `f` as `n`.
            constraint: A function of the parameters that returns False to rule a set out.
            noise: What the noise of a stochastic `f` means, as for `Problem`. Under "process" the likelihood is the
                mean of exp(f), which suits a particle filter's estimate.

        Returns:
            The problem. Its results have no fit to targets to check or plot.

        Example:
            >>> problem = bc.Problem.from_log_likelihood(lambda p: -p["x"] ** 2 / 2, {"x": (-5, 5)})
            >>> problem.log_likelihood({"x": 2})
            -2.0
        """
        targets = {"log_likelihood": GivenLogLikelihood()}
        return cls(f, priors, targets, vectorized=vectorized, n=n, constraint=constraint, noise=noise)

    def log_likelihood(self, params: Any, seed: int | None = None) -> float:
        """Run the simulator once, and score its outputs against the targets.

        Args:
            params: A dict, or the free parameters' values in the order of `priors`, as emcee and SciPy pass them.
                Shares must sum to 1, and a parameter with a discrete prior must be a whole number.
            seed: The seed for a stochastic simulator. The default is a new one at each call.

        Returns:
            The log-likelihood, with the targets' weights and all normalising constants. It is -inf if the
            constraint rules the set out or the run fails.

        Example:
            >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
            >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
            >>> round(problem.log_likelihood({"risk": 0.1}), 2)
            -2.31
        """
        model, space = self._model, self._model.space
        if not hasattr(params, "keys"):
            if np.size(params) != len(space.varying):
                raise InputError(f"params is {params!r}. Give a dict, or a value for each of {listed(space.varying)}.")
            params = dict(zip(space.varying, np.ravel(params), strict=True))
        x = space.point(params, "params")[None]
        for name, value in space.fixed.items():
            if name in params and params[name] != value:
                raise InputError(f"params has {name!r} at {params[name]!r}, but it is fixed at {value!r}. Drop it.")
        if not space.allowed(x)[0]:
            return -math.inf
        run_seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, minimum=0) % 2**64
        with global_generators_kept():
            outputs, failure, *_ = model(Call(x, run_seed, self.n))
        if failure is not None:
            if failure.kind == "bug":
                raise SimulatorError(f"The simulator raised {failure.message}") from failure.exception
            warnings.warn(f"failed-runs: The simulator raised {failure.message}", CalibrationWarning, stacklevel=2)
            return -math.inf
        if any(model.targets.unusable(name, outputs)[0] for name in model.targets):
            return -math.inf
        return float(model.targets.log_likelihood(outputs, space.columns(x))[0])

    def __reduce__(self) -> tuple[Callable[..., "Problem"], tuple[Any, ...]]:
        build = partial(Problem, outputs=self.outputs, vectorized=self.vectorized, n=self.n, constraint=self.constraint)
        build = partial(build, noise=self.noise, validation=None if self.validation is None else dict(self.validation))
        return build, (self.simulator, dict(self.priors), dict(self.targets))

    def __repr__(self) -> str:
        return f"Problem(parameters=[{listed(self._model.space.varying)}], targets=[{listed(self.targets)}])"
