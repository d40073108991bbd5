"""A prior from the draws of an earlier calibration.

Each parameter gets a smooth marginal (smoothed.py), and a triangular map joins their normal scores (transport.py).
The fitted prior is then compared with the draws, and a warning says where it falls short.
"""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.checks import is_number, listed
from bayescal.errors import CalibrationWarning, InputError, Notice
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import normal_scores
from bayescal.numerics.whitening import whitening
from bayescal.priors.joint import ROUNDING, Block, JointPrior, PullBack
from bayescal.priors.marginals import recorded_bounds
from bayescal.priors.smoothed import SmoothedMarginal, apparent_bounds
from bayescal.priors.transport import TriangularMap

# With fewer distinct draws, in all or for each parameter, there is no shape to fit.
_FEWEST_DRAWS, _FEWEST_PER_PARAMETER = 30, 3
# With fewer effective draws, in all or for each parameter, chance alone moves the prior by about 0.1 sd.
_ENOUGH_DRAWS, _ENOUGH_PER_PARAMETER = 100, 10
# The dependence is fitted and checked on at most this many draws, which bounds the time that it takes.
_MOST_DRAWS = 4096
# A table with up to this many columns is fitted whole at once, so that a warning comes from the line that caused it.
_MOST_CHECKED_AT_ONCE = 12
# Shares that were saved to a file may miss a sum of 1 by this much.
_SUM_TOLERANCE = 2e-4
# Below this least eigenvalue of the scores' correlations, one parameter is a function of the others.
_SINGULAR = 1e-9
# The fit falls short if, beyond chance, a marginal distribution function is off by this much,
_MAX_CDF_ERROR = 0.03
# or functions of two scores that should be independent have this correlation,
_MAX_CORRELATION = 0.15
# or this share of the prior lies where the draws do not: further from any than 99% of them are from each other.
_MAX_STRAY_SHARE = 0.06


def from_draws(
    draws: Any, *, lower: Mapping[str, float] | None = None, upper: Mapping[str, float] | None = None
) -> Any:
    """A prior from an earlier posterior, with its correlations, skew and bounds.

    It warns `prior-from-draws` if a smooth law cannot represent the draws, as with separate modes.

    Args:
        draws: A result, or a DataFrame with a column for each parameter and equally weighted rows. The prior's
            key chooses the parameters by name.
        lower: Lower bounds by name. A result brings those of its priors. For a table, the default is a hard edge
            if the draws show one, and otherwise 0 if none is negative.
        upper: Upper bounds by name. For a table, the default is a hard edge, or 1 if all lie between 0 and 1.

    Returns:
        A prior to put under a tuple of names in a problem's `priors`.

    Example:
        >>> def model(p):
        ...     return {"total": p["a"] + p["b"], "a": p["a"]}
        >>> normal = bc.priors.normal(mean=0, sd=1)
        >>> first = bc.Problem(model, {"a": normal, "b": normal}, {"total": bc.targets.Normal(1, sd=1)})
        >>> priors = {("a", "b"): bc.priors.from_draws(bc.calibrate(first, seed=1))}
        >>> bc.Problem(model, priors, {"a": bc.targets.Normal(0.2, sd=0.3)})
        Problem(parameters=['a', 'b'], targets=['a'])
    """
    prior = DrawsPrior(draws, lower, upper)
    if len(prior.table.columns) <= _MOST_CHECKED_AT_ONCE:
        # A column that cannot be fitted may be one that the key leaves out.
        with suppress(InputError):
            prior._block(tuple(prior.table.columns))
    return prior


class DrawsPrior(JointPrior):
    def __init__(self, source: Any, lower: Any = None, upper: Any = None) -> None:
        self._bounds: dict[str, tuple[float, float]] = {}
        self._effective, self._doubts = math.inf, list[str]()
        self.table = self._read(source)
        self._given = [self._read_bounds("lower", lower), self._read_bounds("upper", upper)]
        self._blocks: dict[frozenset[str], Block] = {}
        self._warned: set[Notice] = set()

    def __repr__(self) -> str:
        return f"from_draws({len(self.table):,} draws)"

    def _read(self, source: Any) -> pd.DataFrame:
        if isinstance(source, pd.DataFrame):
            if source.columns.has_duplicates:
                twice = source.columns[source.columns.duplicated()]
                raise InputError(f"The draws have the column {listed(twice)} twice. Keep one.")
            return source.copy()
        try:
            posterior = source["posterior"]
            scalars = {name: values for name, values in posterior.data_vars.items() if values.ndim == 2}
        except (AttributeError, LookupError, TypeError):
            raise InputError(
                f"from_draws got {source!r:.80}. Give a result, or a pandas DataFrame with a column for each "
                "parameter. bc.load opens a saved result."
            ) from None
        attrs = posterior.attrs
        if attrs.get("draws_are") in ("point", "best-fitting"):
            raise InputError(
                f"The result of {attrs['method']!r} has {attrs['draws_are']!r} draws, which do not describe "
                "uncertainty. Give from_draws the result of a posterior method, such as 'amis'."
            )
        if not attrs.get("converged", True):
            self._doubts.append("come from a calibration that did not converge. Run that one until it does")
        if "settings" in attrs:
            records = json.loads(attrs["settings"])["priors"]
            self._bounds = {name: recorded_bounds(record) for name, record in records.items()}
        self._effective = float(attrs.get("ess", math.inf))
        return pd.DataFrame({name: values.values.ravel() for name, values in scalars.items()})

    def _read_bounds(self, side: str, given: Any) -> dict[str, float]:
        if given is None:
            return {}
        if not hasattr(given, "items") or not all(name in self.table and is_number(end) for name, end in given.items()):
            raise InputError(
                f"from_draws got {side}={given!r}. Give a dict of numbers for any of {listed(self.table.columns)}."
            )
        return dict(given.items())

    def _block(self, names: tuple[str, ...]) -> Block:
        if frozenset(names) not in self._blocks:
            columns = {name: self._column(name) for name in names}
            # In the table's order, so that the order of a key does not change the prior.
            columns = {name: columns[name] for name in self.table.columns if name in columns}
            bounds = {name: self._bounds_of(name, values) for name, values in columns.items()}
            self._blocks[frozenset(names)] = _FittedBlock(columns, bounds, self._effective, self._doubts)
        block = self._blocks[frozenset(names)]
        for notice in set(block.notices) - self._warned:
            self._warned.add(notice)
            warnings.warn(str(notice), CalibrationWarning, stacklevel=3)
        return block

    def _column(self, name: str) -> Array:
        if name not in self.table:
            raise InputError(
                f"The draws have no {name!r}; they have {listed(self.table.columns, limit=40)}. "
                "Use those names in the prior's key, or rename the columns."
            )
        values = pd.to_numeric(self.table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise InputError(
                f"Draw {bad[0] + 1} of {name!r} is {listed([self.table[name].iloc[bad[0]]])}. Give finite numbers."
            )
        if len(values) and np.ptp(values) == 0:
            raise InputError(f"Every draw of {name!r} is {values[0]:g}. Leave it out of the key, and hold it fixed.")
        # A result's continuous parameter is never whole, but a table may have been rounded.
        few = name in self._bounds or len(np.unique(values)) < _FEWEST_DRAWS
        if len(values) and (values == np.rint(values)).all() and few:
            raise InputError(
                f"The draws of {name!r} are whole numbers, and from_draws makes a continuous prior. Leave it out of "
                "the key, and give it scipy.stats.rv_discrete(values=(numbers, shares))."
            )
        return values

    def _bounds_of(self, name: str, values: Array) -> tuple[float, float]:
        if len(values) < _FEWEST_DRAWS:
            raise InputError(f"There are only {len(values)} draws. Give from_draws several hundred.")
        known = self._bounds.get(name) or apparent_bounds(values)
        low, high = (float(given.get(name, end)) for given, end in zip(self._given, known, strict=True))
        if not low <= values.min() <= values.max() <= high:
            raise InputError(
                f"The draws of {name!r} run from {values.min():g} to {values.max():g}, beyond its bounds of {low:g} "
                f"and {high:g}. Widen the bounds, or drop those draws."
            )
        return low, high


class _FittedBlock(Block):
    family = "from_draws"
    keeps_sum = False

    def __init__(
        self, columns: dict[str, Array], bounds: dict[str, tuple[float, float]], effective: float, doubts: list[str]
    ) -> None:
        names, x = list(columns), np.column_stack(list(columns.values()))
        copies = np.unique(x, axis=0, return_counts=True)[1]
        distinct = min(len(np.unique(values)) for values in x.T)
        if distinct < _FEWEST_DRAWS or len(copies) < _FEWEST_PER_PARAMETER * len(names):
            raise InputError(
                f"The draws of {listed(names)} have only {distinct} distinct values. Give from_draws several hundred."
            )
        effective = min(effective, len(x) ** 2 / (copies**2).sum())
        self.words = f"from_draws({len(x):,} draws)"
        self.margins = {name: SmoothedMarginal(columns[name], *bounds[name], effective) for name in names}
        if shares := _shares_among(columns):
            self.remainder = max(shares, key=lambda name: columns[name].mean())
            self.shares = tuple(name for name in shares if name != self.remainder)
        rows = np.unique(np.linspace(0, len(x) - 1, _MOST_DRAWS).astype(int))
        x, ess = x[rows][:, [names.index(name) for name in self.free]], min(effective, len(rows))
        # A draw on a bound has no finite score.
        furthest = 1 - scipy.special.ndtri(0.5 / len(rows))
        own = np.clip(self._own(x), -furthest, furthest)
        _require_full_rank(self.free, x)
        self._map = TriangularMap(own, ess)
        if effective < max(_ENOUGH_DRAWS, _ENOUGH_PER_PARAMETER * len(names)):
            doubts = [*doubts, f"are worth only {effective:.0f} independent ones, so the prior is rough. Give more"]
        elif poor := self._poorly_fitted(x, own, ess):
            advice = "Calibrate to the earlier and the new targets together, from the earlier priors"
            doubts = [*doubts, f"have a shape that the prior cannot represent, such as separate modes. {advice}"]
            names = poor
        self.notices = tuple(Notice("prior-from-draws", f"The draws of {listed(names)} {text}.") for text in doubts)

    def own_scores(self, scores: Array) -> tuple[Array, PullBack]:
        return self._map.forward(scores)

    def to_scores(self, x: Array) -> Array:
        return self._map.inverse(self._own(x))[0]

    def log_density(self, x: Array) -> Array:
        own = self._own(x)
        scores, log_volume = self._map.inverse(own)
        margins = sum(self.margins[name].log_density(x[:, at]) for at, name in enumerate(self.free))
        inside = x[:, [self.free.index(name) for name in self.shares]].sum(axis=1) <= 1 + ROUNDING
        return np.where(inside, margins + (own**2 - scores**2).sum(axis=1) / 2 - log_volume, -np.inf)

    def _own(self, x: Array) -> Array:
        return np.column_stack([self.margins[name].to_scores(x[:, at]) for at, name in enumerate(self.free)])

    def _poorly_fitted(self, x: Array, own: Array, effective: float) -> list[str]:
        """The parameters whose draws differ from the fitted prior by more than chance, and by enough to matter."""
        scores = self._map.inverse(own)[0]
        fresh = self.from_scores(normal_scores(_MOST_DRAWS, x.shape[1], np.random.default_rng(0)))
        # A Kolmogorov distance passes 1.6 / sqrt(n) by chance once in a hundred times, and less often after a fit.
        allowed = _MAX_CDF_ERROR + 1.6 / math.sqrt(effective)
        poor = _cdf_errors(x, fresh) > allowed
        poor |= _cdf_errors(scores, normal_scores(_MOST_DRAWS, 1, np.random.default_rng(0))) > allowed
        poor |= _dependence(scores).max(axis=1) > _MAX_CORRELATION + 4 / math.sqrt(effective)
        poor |= [_has_a_gap(values, effective) for values in x.T]
        if not poor.any() and _stray_share(x, fresh) > _MAX_STRAY_SHARE + 1 / math.sqrt(effective):
            poor[:] = True
        return [name for name, is_poor in zip(self.free, poor, strict=True) if is_poor]


def _shares_among(columns: dict[str, Array]) -> list[str]:
    """The columns that sum to 1 in every draw, if any do."""
    names = [name for name, values in columns.items() if values.min() >= 0 and values.max() <= 1]
    if len(names) < 2:
        return []
    x = np.column_stack([columns[name] for name in names])
    chosen = np.linalg.lstsq(x, np.ones(len(x)))[0] > 0.75
    return np.array(names)[chosen].tolist() if np.abs(x[:, chosen].sum(axis=1) - 1).max() < _SUM_TOLERANCE else []


def _require_full_rank(names: Sequence[str], x: Array) -> None:
    """Ranks show one parameter that is any monotone function of another."""
    for values in (x, scipy.stats.rankdata(x, axis=0)):
        variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(values, rowvar=False)))
        if variances[0] < _SINGULAR:
            tied = [name for name, weight in zip(names, axes[:, 0], strict=True) if abs(weight) > 1e-3]
            raise InputError(
                f"In the draws, each of {listed(tied)} follows from the others. Leave one out of the key and work it "
                "out in the simulator, or give each set of shares a key of its own."
            )


def _cdf_errors(x: Array, reference: Array) -> Array:
    """For each column, the largest difference between its distribution function and the reference's."""
    ordered = np.broadcast_to(np.sort(reference, axis=0), (len(reference), x.shape[1]))
    found = [np.searchsorted(np.sort(values), ordered[:, at]) / len(x) for at, values in enumerate(x.T)]
    return np.abs(np.array(found) - (np.arange(len(reference)) + 0.5) / len(reference)).max(axis=1)


def _dependence(scores: Array) -> Array:
    """For each pair of columns, the largest correlation between polynomials of their ranks."""
    rows, size = scores.shape
    features = np.polynomial.legendre.legvander(2 * scipy.stats.rankdata(scores, axis=0) / (rows + 1) - 1, 4)[..., 1:]
    correlations = np.abs(np.corrcoef(features.reshape(rows, -1), rowvar=False)).reshape(size, 4, size, 4)
    return correlations.max(axis=(1, 3)) * (1 - np.eye(size))


def _has_a_gap(values: Array, effective: float) -> bool:
    """Whether the density falls to under a tenth of that on both sides, as between separate modes."""
    widths = np.diff(np.quantile(values, np.linspace(0, 1, int(np.clip(effective / 25, 4, 40)) + 1)))
    left, right = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
    return bool((widths > 10 * np.maximum(left, right)).any())


def _stray_share(x: Array, fresh: Array) -> float:
    """The share of `fresh` that is further from the draws than 99% of the draws are from each other."""
    x = np.unique(x, axis=0)
    centre, matrix = x.mean(axis=0), whitening(x)
    white, others = ((each - centre) @ matrix for each in (x, fresh[:1024]))
    # The tenth neighbour, since the nearest few may be a Markov chain's own steps.
    tree = scipy.spatial.KDTree(white)
    usual = np.quantile(tree.query(white[:: len(x) // 1024 + 1], [11])[0], 0.99)
    return float((tree.query(others, [10])[0] > usual).mean())
