"""One call of the user's simulator, in whichever process: seeding it and catching its errors."""

import inspect
import random
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any, Literal, NamedTuple

import numpy as np

from bayescal.errors import InputError, SimulatorError
from bayescal.numerics.arrays import Array
from bayescal.priors.space import ParameterSpace
from bayescal.problem.outputs import Labels, OutputReader, validation_keys
from bayescal.problem.outside import (
    GENERATOR_STATE,
    BatchingSimulator,
    Needs,
    OutsideSimulator,
    RunFailed,
    integer_seed,
)
from bayescal.problem.process_state import ErrorSettings, call_contained
from bayescal.targets.collection import TargetSet

# What a stochastic simulator's noise may mean. Each meaning has its own posterior.
NOISES = ("monte-carlo", "process")
# These exceptions point to a mistake in the code, rather than to awkward parameter values.
_BUGS = (NameError, KeyError, TypeError, AttributeError, ImportError, SyntaxError)
# A process can die for reasons of its own, so a run counts as a crash only after this many attempts.
TRIES = 3
# The position of a Mersenne Twister that has been seeded and not yet drawn on.
_FRESH_POSITION = 624


class Call(NamedTuple):
    """What to run: one parameter set, or a block of them for a vectorised simulator."""

    x: Array
    seed: int
    n: int | None


@dataclass(frozen=True)
class Failure:
    """Why a call gave no outputs. A timeout or a crash is no evidence against its parameters."""

    kind: Literal["error", "bug", "invalid", "timeout", "crash"]
    message: str
    traceback: str = ""
    exception: BaseException | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[type, tuple[str, str, str]]:
        # Users' exceptions often cannot be pickled, so only the text leaves a worker.
        return Failure, (self.kind, self.message, self.traceback)

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        frames = error.__traceback__.tb_next if error.__traceback__ else None
        text = "".join(traceback.format_exception(type(error), error, frames))
        return cls("bug" if isinstance(error, _BUGS) else "error", f"{type(error).__name__}: {error}", text, error)


class Outcome(NamedTuple):
    """A call's outputs, each with a row for every set, or its failure."""

    outputs: dict[str, Array]
    failure: Failure | None = None
    # The labels of those extra outputs that came as a Series.
    labels: Labels | None = None
    # A digest of the state in which the call left R's generator, if it drew on that and the digest was kept.
    generator_state: float | None = None


class UnseededOutcome(Outcome):
    """The outcome of a call that was watched, and drew on none of the generators that were seeded for it."""


class Model:
    """The simulator with all that a worker needs to call it.

    An exception from the simulator fails that call alone. A SimulatorError says that no call can
    succeed, and ends the calibration.
    """

    def __init__(
        self,
        simulator: Callable,
        space: ParameterSpace,
        targets: TargetSet,
        extras: tuple[str, ...],
        vectorized: bool,
        n: int | None,
        validation: TargetSet | None = None,
        noise: str | None = None,
    ) -> None:
        self.simulator, self.space, self.targets = simulator, space, targets
        self.extras, self.vectorized, self.n, self.noise = extras, vectorized, n, noise
        self.takes_seed = _takes_seed(simulator)
        self.takes_rng = _check_signature(simulator, n, self.takes_seed)
        # The user's, while a job runs under our own.
        self.error_settings = ErrorSettings({})
        # The validation targets by the keys of their outputs, and each key's name among the simulator's outputs.
        self.validated = validation_keys(validation or {}, [*targets, *extras])
        self.validation = TargetSet({key: validation[name] for key, name in self.validated.items() if validation})
        self.wanted = tuple(dict.fromkeys([*targets, *extras, *self.validated.values()]))
        self._reader = OutputReader(targets, extras, validation)
        self._simulate = simulator
        if isinstance(simulator, BatchingSimulator):
            self._simulate = partial(simulator._outputs_for, self.needs)
        elif isinstance(simulator, OutsideSimulator):
            self._simulate = partial(simulator._outputs, self.wanted if targets.has_data else None)

    @property
    def needs(self) -> Needs:
        sizes = {name: self.targets[name].observed.size if name in self.targets else None for name in self.wanted}
        targets = [*self.targets.values(), *self.validation.values()]
        spare = tuple(name for target in targets for name in target._named.values())
        # A class of the user's own may read any parameter.
        known = all(type(target).__module__.startswith("bayescal.") for target in targets)
        return Needs(sizes if self.targets.has_data else None, spare if targets and known else None)

    def __call__(
        self, call: Call, seed_globals: bool = True, stopped: Callable[[], bool] = lambda: False, watch: bool = False
    ) -> Outcome:
        """Run the simulator, and try again after a crash.

        This seeds the global generators, so wrap it in `global_generators_kept` in the user's own process.
        Threads share those generators, and must pass `seed_globals=False`. `watch` looks for an
        UnseededOutcome, which takes too long to do at every quick run.
        """
        for _ in range(TRIES):
            if seed_globals:
                self.seed_global_generators(call.seed)
            outcome = self._attempt(call, seed_globals, watch and seed_globals)
            # A program that was ended on purpose looks as if it had crashed.
            if outcome.failure is None or outcome.failure.kind != "crash" or stopped():
                break
        return outcome

    @property
    def asks_for_chance(self) -> bool:
        """Whether the simulator's arguments suggest that it is stochastic."""
        return self.takes_rng or self.takes_seed or self.n is not None

    @staticmethod
    def seed_global_generators(seed: int) -> None:
        np.random.seed((seed >> 32, seed & 0xFFFFFFFF))
        random.seed(seed)

    def start(self) -> None:
        if isinstance(self.simulator, OutsideSimulator):
            self.simulator._start()

    def stop(self) -> None:
        if isinstance(self.simulator, OutsideSimulator):
            self.simulator._stop()

    def _attempt(self, call: Call, own_process: bool, watch: bool) -> Outcome:
        keywords: dict[str, Any] = {} if call.n is None else {"n": call.n}
        if self.takes_rng:
            keywords["rng"] = np.random.default_rng(call.seed)
        if self.takes_seed:
            keywords["seed"] = integer_seed(np.random.default_rng(call.seed))
        GENERATOR_STATE.set(None)
        params = self.space.columns(call.x) if self.vectorized else self.space.params(call.x[0])
        try:
            returned = call_contained(partial(self._simulate, params, **keywords), self.error_settings, own_process)
        except RunFailed as failed:
            return Outcome({}, Failure(failed.kind, failed.message, failed.detail))
        except SimulatorError:
            raise
        except (Exception, SystemExit) as error:
            return Outcome({}, Failure.of(error))
        outputs, labels = self._reader.read(returned, len(call.x) if self.vectorized else None)
        unseeded = watch and not self.takes_seed and not _drew_on_seed(call.seed, keywords.get("rng"))
        return (UnseededOutcome if unseeded else Outcome)(outputs, None, labels, GENERATOR_STATE.get())


def _drew_on_seed(seed: int, rng: Any) -> bool:
    """Whether `rng` or a global generator has been used since it was seeded."""
    if rng is not None:
        given = rng.bit_generator
        if given.seed_seq.n_children_spawned or given.state != np.random.default_rng(seed).bit_generator.state:
            return True
    state: Any = np.random.get_state(legacy=False)
    if state["state"].get("pos") != _FRESH_POSITION or random.getstate()[1][-1] != _FRESH_POSITION:
        return True
    # A whole number of blocks of draws leaves the position as it was.
    after = np.random.random(), random.random()
    Model.seed_global_generators(seed)
    return after != (np.random.random(), random.random())


@contextmanager
def global_generators_kept() -> Iterator[None]:
    """Restore NumPy's and Python's global generators afterwards, so that the user's own draws are unaffected."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _takes_seed(simulator: Callable) -> bool:
    """Whether it has a further argument `seed` that the user has not bound, and that could be a whole number."""
    try:
        arguments = list(inspect.signature(simulator).parameters.values())[1:]
        # A decorator may show the arguments of the function that it wraps, and not pass them on.
        inspect.signature(simulator, follow_wrapped=False).bind_partial(seed=0)
    except (TypeError, ValueError):
        return False
    layer: Any = simulator
    while layer is not None:
        if isinstance(layer, partial) and "seed" in layer.keywords:
            return False
        layer = layer.func if isinstance(layer, partial) else getattr(layer, "__wrapped__", None)
    return any(
        each.name == "seed"
        and each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        # In an epidemic model, seed=0.001 is the share who are infected at the start.
        and (each.default is each.empty or isinstance(each.default, Integral | None))
        and not isinstance(each.default, bool)
        for each in arguments
    )


def _check_signature(simulator: Callable, n: int | None, takes_seed: bool) -> bool:
    """Refuse a simulator that could not be called, and say whether it takes `rng`."""
    if not callable(simulator):
        raise InputError(f"The simulator is {repr(simulator)[:80]}. Give a function of the parameters, uncalled.")
    try:
        signature = inspect.signature(simulator)
    except (TypeError, ValueError):
        return False
    given: dict[str, Any] = {} if n is None else {"n": n}
    if "rng" in signature.parameters:
        given["rng"] = None
    if takes_seed:
        given["seed"] = 0
    try:
        signature.bind({}, **given)
    except TypeError as error:
        if n is None and "n" in signature.parameters:
            remedy = "Set the number of lives with Problem(..., n=...)."
        elif n is not None and "n" not in signature.parameters:
            remedy = f"Add an argument `n` for the number of lives, or drop n={n} from the problem."
        else:
            remedy = (
                "It gets one dict of parameters, and `rng`, `seed` and `n` by keyword; "
                "bind others with functools.partial."
            )
        raise InputError(f"The simulator, with arguments {signature}, cannot be called: {error}. {remedy}") from None
    return "rng" in given
