"""The parameter space: priors, fixed values and the constraint."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bayescal.checks import finite_number, listed, one_of, variable_name
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import normal_scores
from bayescal.priors.descriptions import PriorSummary, law_in_words
from bayescal.priors.marginals import Marginal, read_prior

# The prior mass that a constraint allows is estimated from samples of growing size (powers of 2 suit a Sobol
# sequence), until this many sets pass. That gives a relative error of at most about 1 / sqrt(500), or 4%.
_CONSTRAINT_SAMPLES = (2**13, 2**17, 2**20)
_ENOUGH_ALLOWED = 500
# Rejection sampling proposes this many times the expected need, plus a few, so that one pass nearly always does.
_OVERSAMPLING, _SPARE_PROPOSALS = 1.2, 50
# Each proposal may cost a Python call of the constraint, so their number is capped.
_MAX_PROPOSALS = 200_000


class ParameterSpace:
    """Maps between the user's scale and normal scores, in which the prior is a standard normal.

    `x` is always a matrix on the user's scale, with a row for each parameter set and a column for each free
    parameter. The maps take whole rows, so that callers need not assume independent priors.
    """

    def __init__(self, priors: Mapping[str, Any], constraint: Callable | None, vectorized: bool) -> None:
        if not isinstance(priors, Mapping):
            raise InputError(f"priors is {priors!r}. Give a dict from each parameter's name to its prior.")
        for name in priors:
            if isinstance(name, tuple):
                raise InputError(
                    f"The prior's key {name!r} is a tuple, but joint priors are not supported. "
                    "Give each parameter its own prior, and use constraint= to tie them."
                )
        read = {variable_name("parameter", name): read_prior(name, prior) for name, prior in priors.items()}
        self._marginals = [prior for prior in read.values() if isinstance(prior, Marginal)]
        self._constraint, self._vectorized = constraint, vectorized
        self.all_names = tuple(read)
        self.fixed = {name: prior for name, prior in read.items() if isinstance(prior, float)}
        self.names = tuple(name for name in read if name not in self.fixed)
        self.size = len(self.names)
        self.low = np.array([marginal.low for marginal in self._marginals])
        self.high = np.array([marginal.high for marginal in self._marginals])
        if not self.names:
            raise InputError(f"The priors {dict(priors)!r} leave nothing to calibrate. Give one a range.")

    def from_scores(self, scores: Array) -> Array:
        inside_low, inside_high = np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf)
        return np.clip(self._by_column("from_scores", scores), inside_low, inside_high)

    def to_scores(self, x: Array) -> Array:
        return self._by_column("to_scores", x)

    def from_unit(self, unit: Array) -> Array:
        """Prior quantiles: uniform points of the unit cube become draws from the prior."""
        return self.from_scores(scipy.special.ndtri(np.clip(unit, 1e-16, 1 - 1e-16)))

    def log_prior(self, x: Array) -> Array:
        """The log density on the user's scale, before the constraint is applied."""
        return self._by_column("log_density", x).sum(axis=1)

    @cached_property
    def medians(self) -> Array:
        return self.from_scores(np.zeros((1, self.size)))[0]

    @cached_property
    def spreads(self) -> Array:
        """Half of each prior's central 68%: an sd that exists however heavy the tails are."""
        low, high = self.from_scores(np.outer([-1.0, 1.0], np.ones(self.size)))
        return (high - low) / 2

    def columns(self, x: Array) -> dict[str, Array]:
        """Every parameter, the fixed ones too, as an array of its own with a value for each set."""
        free = dict(zip(self.names, x.T.copy(), strict=True))
        return {name: free[name] if name in free else np.full(len(x), self.fixed[name]) for name in self.all_names}

    def params(self, point: Array) -> dict[str, float]:
        """One parameter set as a dict, fixed values included, as a simulator that is not vectorised gets it."""
        values = dict(zip(self.names, point.tolist(), strict=True))
        if not self.fixed:
            return values
        values.update(self.fixed)
        return {name: values[name] for name in self.all_names}

    def point(self, values: Any, what: str, defaults: Array | None = None) -> Array:
        """A user's dict by parameter, as a vector. Without `defaults` it must name every free parameter."""
        if not hasattr(values, "keys"):
            raise InputError(f"{what} is {values!r}. Give a dict with values for {listed(self.names)}.")
        given = {one_of(f"parameter in {what}:", name, self.all_names): values[name] for name in list(values.keys())}
        missing = [name for name in self.names if name not in given]
        if missing and defaults is None:
            raise InputError(f"{what} has no value for {listed(missing)}. Give one for each free parameter.")
        point = np.zeros(self.size) if defaults is None else np.array(defaults, dtype=float)
        for column, name in enumerate(self.names):
            if name in given:
                value = given[name].item() if getattr(given[name], "shape", None) == () else given[name]
                point[column] = finite_number(f"{name!r} in {what}", value)
        return point

    def start(self, values: Any) -> Array:
        """A user's starting point, once it is known to lie where the prior allows."""
        point = self.point(values, "start")
        for name, value, low, high in zip(self.names, point, self.low, self.high, strict=True):
            if not low <= value <= high:
                raise InputError(
                    f"start has {name!r} at {value:g}, outside its prior's range ({low:g}, {high:g}). "
                    "Move the start or widen the prior."
                )
        if not self.allowed(point[None])[0]:
            raise InputError(f"The constraint rules out start={self.params(point)}. Give a start that it allows.")
        return point

    @property
    def constrained(self) -> bool:
        return self._constraint is not None

    def allowed(self, x: Array) -> Array:
        """Which sets the constraint lets through."""
        if self._constraint is None or not len(x):
            return np.ones(len(x), dtype=bool)
        try:
            if self._vectorized:
                answers = np.asarray(self._constraint(self.columns(x)))
            else:
                answers = np.array([self._constraint(self.params(point)) for point in x])
        except Exception as error:
            hint = " With vectorized=True it gets arrays: join conditions with & and |." * self._vectorized
            raise InputError(f"The constraint raised {type(error).__name__}: {error}. Mend it.{hint}") from error
        if answers.dtype.kind not in "bi" or answers.shape not in ((), (len(x),)):
            raise InputError(
                f"The constraint returned {answers.ravel()[:3].tolist()} for its first parameter sets. "
                "It must return True or False for each."
            )
        return np.broadcast_to(answers, len(x)).astype(bool)

    @cached_property
    def _allowed_sample(self) -> tuple[Array, float]:
        """Prior draws that the constraint allows, and the share of all draws that they are."""
        for size in _CONSTRAINT_SAMPLES:
            x = self.from_scores(normal_scores(size, self.size, np.random.default_rng(size)))
            kept = x[self.allowed(x)]
            if len(kept) >= _ENOUGH_ALLOWED:
                break
        if not len(kept):
            raise InputError(
                f"The constraint ruled out all of {size:,} parameter sets from the priors. "
                "Check its direction, or narrow the priors to where it holds."
            )
        return kept, len(kept) / size

    @property
    def allowed_share(self) -> float:
        """The prior mass that the constraint leaves, by which the prior is renormalised."""
        return self._allowed_sample[1] if self.constrained else 1.0

    def sample_prior(self, size: int, rng: np.random.Generator) -> Array:
        """Independent draws from the constrained prior."""
        tries = size
        if self.constrained:
            tries = min(int(_OVERSAMPLING * size / self.allowed_share) + _SPARE_PROPOSALS, _MAX_PROPOSALS)
        x = self.from_scores(rng.standard_normal((tries, self.size)))
        x = x[self.allowed(x)][:size]
        if len(x) < size:
            # A tight constraint would take minutes to fill the sample with distinct sets.
            pool = np.concatenate([x, self._allowed_sample[0]])
            x = pool[np.resize(rng.permutation(len(pool)), size)]
        return x

    def describe(self) -> dict[str, dict[str, Any]]:
        free = {name: marginal.describe() for name, marginal in zip(self.names, self._marginals, strict=True)}
        return {name: free.get(name) or {"family": "fixed", "value": self.fixed[name]} for name in self.all_names}

    def summaries(self) -> dict[str, PriorSummary]:
        """Each prior as the user wrote it, with its mean and 95% range before the constraint."""
        free = {name: marginal.summary() for name, marginal in zip(self.names, self._marginals, strict=True)}
        return {name: free.get(name) or PriorSummary(law_in_words(record)) for name, record in self.describe().items()}

    def _by_column(self, action: str, matrix: Array) -> Array:
        mapped = np.empty(matrix.shape)
        for column, marginal in enumerate(self._marginals):
            mapped[:, column] = getattr(marginal, action)(matrix[:, column])
        return mapped
