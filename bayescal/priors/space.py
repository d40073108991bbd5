"""The parameter space: priors, fixed values and the constraint."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bayescal.checks import finite_number, listed, one_of, variable_name
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import normal_scores
from bayescal.priors.descriptions import PriorSummary, joint_in_words, law_in_words
from bayescal.priors.joint import ROUNDING, Block, JointPrior, PullBack, left_over
from bayescal.priors.marginals import Marginal, WholeMarginal, read_prior

# The prior mass that a constraint allows is estimated from samples of growing size (powers of 2 suit a Sobol
# sequence), until this many sets pass. That gives a relative error of at most about 1 / sqrt(500), or 4%.
_CONSTRAINT_SAMPLES = (2**13, 2**17, 2**20)
_ENOUGH_ALLOWED = 500
# Rejection sampling proposes this many times the expected need, plus a few, so that one pass nearly always does.
_OVERSAMPLING, _SPARE_PROPOSALS = 1.2, 50
# Each proposal may cost a Python call of the constraint, so their number is capped.
_MAX_PROPOSALS = 200_000
# Shares that a user gives may miss a sum of 1 by this much.
_TYPED_ROUNDING = 1e-6


class ParameterSpace:
    """Maps between the user's scale and normal scores, in which the prior is a standard normal.

    `x` is always a matrix on the user's scale, with a row for each parameter set and a column for each free
    parameter in `names`. Scores have the same shape. Of shares that sum to 1, one is not free: it is a remainder,
    which `columns`, `params` and `completed` add. `varying` names the free parameters and the remainders.

    Under a joint prior a score does not belong to one parameter. What concerns parameters one at a time, such as a
    quantile, is asked of `margins`.
    """

    # What a worker needs in order to call `columns` and `params`.
    FOR_WORKERS = ("names", "all_names", "fixed", "remainders", "whole")

    def __init__(self, priors: Mapping[Any, Any], constraint: Callable | None, vectorized: bool) -> None:
        read, self._blocks = _read_priors(priors)
        self._constraint, self._vectorized = constraint, vectorized
        self._marginals = {name: prior for name, prior in read.items() if isinstance(prior, Marginal)}
        self.all_names, self.varying = tuple(read), tuple(self._marginals)
        self.fixed = {name: prior for name, prior in read.items() if not isinstance(prior, Marginal)}
        shares = {block.remainder: block.shares for block in self._blocks.values() if block.remainder}
        self.names = tuple(name for name in self.varying if name not in shares)
        self.size = len(self.names)
        # For each remainder, the columns of the other shares.
        self.remainders = {name: self._positions(others) for name, others in shares.items()}
        self.whole = tuple(name for name in self.names if self._marginals[name].whole)
        self.is_whole = np.isin(self.names, self.whole)
        self.low = np.array([self._marginals[name].low for name in self.names])
        self.high = np.array([self._marginals[name].high for name in self.names])
        self.notices = tuple(notice for block in self._blocks.values() for notice in block.notices)
        if not self.names:
            raise InputError(f"The priors {dict(priors)!r} leave nothing to calibrate. Give one a range.")

    def _positions(self, names: Iterable[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    @cached_property
    def _parts(self) -> dict[Any, tuple[Any, Marginal | Block]]:
        """The independent parts of the prior, by their keys and in the user's order, each with its columns."""
        keys: dict[str, Any] = {name: key for key in self._blocks for name in key}
        return {
            key: (self._positions(self._blocks[key].free), self._blocks[key])
            if key in self._blocks
            else (self.names.index(key), self._marginals[key])
            for key in dict.fromkeys(keys.get(name, name) for name in self.names)
        }

    @property
    def joint(self) -> bool:
        return bool(self._blocks)

    @cached_property
    def margins(self) -> "ParameterSpace":
        """The same columns, each with its marginal prior, and independent."""
        return self.margins_of(self.names) if self.joint else self

    def margins_of(self, names: Iterable[str]) -> "ParameterSpace":
        return ParameterSpace({name: self._marginals[name] for name in names}, None, False)

    def from_scores(self, scores: Array) -> Array:
        return np.clip(self._mapped("from_scores", scores), *self._inside)

    @cached_property
    def _inside(self) -> tuple[Array, Array]:
        """The bounds of a draw. A continuous parameter is never on its prior's own bound."""
        with np.errstate(under="ignore"):
            inside_low, inside_high = np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf)
        return np.where(self.is_whole, self.low, inside_low), np.where(self.is_whole, self.high, inside_high)

    def to_scores(self, x: Array) -> Array:
        return self._mapped("to_scores", x)

    def spread_scores(self, x: Array) -> Array:
        """As `to_scores`, but a whole number gets a random score from its interval, so that none repeats."""
        scores, rng = self.to_scores(x), np.random.default_rng(0)
        for column, prior in self._discrete:
            scores[:, column] = prior.spread_scores(x[:, column], rng.random(len(x)))
        return scores

    def own_scores(self, scores: Array) -> tuple[Array, PullBack]:
        """Each parameter's score under its marginal prior, from which `smooth_values` gives x column by column.

        The function that comes with them turns slopes in these into slopes in `scores`.
        """
        if not self.joint:
            return scores, lambda slopes: slopes
        own, pull_backs = scores.copy(), []
        for key, block in self._blocks.items():
            columns = self._parts[key][0]
            own[:, columns], pull_back = block.own_scores(scores[:, columns])
            pull_backs.append((columns, pull_back))

        def pull_all_back(slopes: Array) -> Array:
            slopes = slopes.copy()
            for columns, pull_back in pull_backs:
                slopes[:, columns] = pull_back(slopes[:, columns])
            return slopes

        return own, pull_all_back

    def smooth_values(self, own_scores: Array) -> Array:
        """Each parameter at its own score, with a smooth curve in place of a whole number's steps."""
        x = self.margins.from_scores(own_scores)
        for column, prior in self._discrete:
            x[:, column] = prior.interpolated(own_scores[:, column])
        return x

    @cached_property
    def _discrete(self) -> list[tuple[int, WholeMarginal]]:
        return [(column, prior) for column, prior in self._parts.values() if isinstance(prior, WholeMarginal)]

    def from_unit(self, unit: Array) -> Array:
        """Uniform points of the unit cube become draws from the prior."""
        return self.from_scores(scipy.special.ndtri(np.clip(unit, 1e-16, 1 - 1e-16)))

    def log_priors(self, x: Array) -> dict[str | tuple[str, ...], Array]:
        """The log density of each prior, by its key: a name, or a joint prior's tuple of names."""
        return {key: prior.log_density(x[:, columns]) for key, (columns, prior) in self._parts.items()}

    def log_prior(self, x: Array) -> Array:
        """The log density on the user's scale, before the constraint is applied."""
        return np.column_stack(list(self.log_priors(x).values())).sum(axis=1)

    @cached_property
    def medians(self) -> Array:
        """The middle of the prior: each parameter's median, or under a joint prior a point near them."""
        return self.from_scores(np.zeros((1, self.size)))[0]

    @cached_property
    def spreads(self) -> Array:
        """Half of each prior's central 68%: an sd that exists however heavy the tails are."""
        low, high = self.smooth_values(np.outer([-1.0, 1.0], np.ones(self.size)))
        return (high - low) / 2

    def completed(self, x: Array, names: Sequence[str] | None = None) -> Array:
        """With a last axis for `varying`, or for these of its names, in place of the free parameters."""
        columns = [
            left_over(x[..., self.remainders[name]]) if name in self.remainders else x[..., self.names.index(name)]
            for name in names or self.varying
        ]
        return np.stack(columns, axis=-1)

    def columns(self, x: Array) -> dict[str, Array]:
        """Every parameter, the fixed ones too, as an array of its own with a value for each set."""
        free = dict(zip(self.names, x.T.copy(), strict=True))
        free.update({name: left_over(x[:, others]) for name, others in self.remainders.items()})
        free.update({name: np.rint(free[name]).astype(np.int64) for name in self.whole})
        return {name: free[name] if name in free else np.full(len(x), self.fixed[name]) for name in self.all_names}

    def params(self, point: Array) -> dict[str, float]:
        """One parameter set as a dict, fixed values included, as a simulator that is not vectorised gets it."""
        values = dict(zip(self.names, point.tolist(), strict=True))
        for name in self.whole:
            values[name] = round(values[name])
        if len(values) == len(self.all_names):
            return values
        values.update(self.fixed)
        values.update({name: float(left_over(point[others])) for name, others in self.remainders.items()})
        return {name: values[name] for name in self.all_names}

    def point(self, values: Any, what: str, defaults: Array | None = None) -> Array:
        """A user's dict by parameter, as a vector. Without `defaults` it must name every free parameter."""
        if not hasattr(values, "keys"):
            raise InputError(f"{what} is {values!r}. Give a dict with values for {listed(self.names)}.")
        given = {one_of(f"parameter in {what}:", name, self.all_names): values[name] for name in list(values.keys())}
        for name in given.keys() & set(self.varying):
            value = given[name].item() if getattr(given[name], "shape", None) == () else given[name]
            given[name] = finite_number(f"{name!r} in {what}", value)
            if name in self.whole and given[name] % 1:
                raise InputError(f"{name!r} in {what} is {value!r}, but its prior is discrete. Give a whole number.")
        if defaults is not None:
            return np.array([given.get(name, default) for name, default in zip(self.names, defaults, strict=True)])
        for remainder, others in self.remainders.items():
            _complete_shares(given, [*(self.names[column] for column in others), remainder], what)
        if missing := [name for name in self.names if name not in given]:
            raise InputError(f"{what} has no value for {listed(missing)}. Give one for each free parameter.")
        return np.array([given[name] for name in self.names])

    def require_continuous(self, job: str, remedy: str) -> None:
        if self.whole:
            raise InputError(
                f"{job} needs continuous priors, and that of {listed(self.whole)} is on whole numbers. {remedy}"
            )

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
        """Whether some draws from the priors are ruled out."""
        return self.has_constraint or any(block.shares and not block.keeps_sum for block in self._blocks.values())

    @property
    def has_constraint(self) -> bool:
        return self._constraint is not None

    @property
    def fills_bounds(self) -> bool:
        """Whether every point between `low` and `high` is allowed."""
        return not self.has_constraint and not self.remainders

    def allowed(self, x: Array) -> Array:
        """Which sets the constraint lets through. Shares must also leave a remainder."""
        allowed = np.ones(len(x), dtype=bool)
        for others in self.remainders.values():
            allowed &= x[:, others].sum(axis=1) <= 1 + ROUNDING
        if self._constraint is not None and allowed.any():
            allowed[allowed] = self._answers(self._constraint, x[allowed])
        return allowed

    def _answers(self, constraint: Callable, x: Array) -> Array:
        try:
            if hasattr(constraint, "_verdicts"):
                # A function in R takes all the sets in one request.
                answers = constraint._verdicts(self.columns(x), self._vectorized)
            elif self._vectorized:
                answers = np.asarray(constraint(self.columns(x)))
            else:
                answers = np.array([constraint(self.params(point)) for point in x])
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
        """Each prior as a result's settings record it."""
        records = {name: {"family": "fixed", "value": value} for name, value in self.fixed.items()}
        for key, block in self._blocks.items():
            for name, margin in block.margins.items():
                records[name] = {"family": block.family, "names": list(key), "low": margin.low, "high": margin.high}
            if block.remainder:
                records[block.remainder]["left_over_from"] = list(block.shares)
        return {name: records.get(name) or self._marginals[name].describe() for name in self.all_names}

    def summaries(self) -> dict[str, PriorSummary]:
        """Each prior as the user wrote it, with its mean and 95% range before the constraint."""
        words = {name: joint_in_words(block.words, key) for key, block in self._blocks.items() for name in key}
        return {
            name: self._marginals[name].summary(words.get(name, ""))
            if name in self._marginals
            else PriorSummary(law_in_words({"family": "fixed", "value": self.fixed[name]}))
            for name in self.all_names
        }

    def _mapped(self, action: str, matrix: Array) -> Array:
        mapped = np.empty(matrix.shape)
        for columns, prior in self._parts.values():
            mapped[:, columns] = getattr(prior, action)(matrix[:, columns])
        return mapped


def _read_priors(priors: Any) -> tuple[dict[str, Marginal | float], dict[tuple[str, ...], Block]]:
    """Each parameter's marginal prior or fixed value, and the joint priors by their keys."""
    if not isinstance(priors, Mapping):
        raise InputError(f"priors is {priors!r}. Give a dict from each parameter's name to its prior.")
    read: dict[str, Marginal | float] = {}
    blocks = {}
    for key, prior in priors.items():
        names = tuple(variable_name("parameter", name) for name in (key if isinstance(key, tuple) and key else [key]))
        if twice := [name for name in names if name in read or names.count(name) > 1]:
            raise InputError(f"The priors name {twice[0]!r} twice. Give each parameter one prior.")
        if isinstance(prior, JointPrior):
            blocks[names] = prior._block(names)
            read.update({name: blocks[names].margins[name] for name in names})
        elif isinstance(key, tuple):
            raise InputError(
                f"The key {key!r} is a tuple, and its prior is {prior!r:.80}. Give one of the joint priors "
                "bc.priors.dirichlet, multivariate_normal and from_draws, or give each parameter its own prior."
            )
        else:
            read[key] = prior if isinstance(prior, Marginal) else read_prior(key, prior)
    return read, blocks


def _complete_shares(given: dict[str, Any], names: list[str], what: str) -> None:
    """Work out a share that was left out, or check that they sum to 1."""
    missing, total = [name for name in names if name not in given], sum(given.get(name, 0) for name in names)
    if total > 1 + _TYPED_ROUNDING or (not missing and total < 1 - _TYPED_ROUNDING):
        raise InputError(f"In {what}, the shares {listed(names)} sum to {total:.7g}. Give shares that sum to 1.")
    if len(missing) == 1:
        given[missing[0]] = max(1 - total, 0.0)
    if len(missing) <= 1:
        given.update({name: given[name] / max(total, 1) for name in names})
