"""Joint regions for several parameters."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bayescal.checks import finite_number, listed, one_of
from bayescal.errors import CalibrationWarning, InputError
from bayescal.numerics.arrays import Array
from bayescal.numerics.mixtures import Mixture, fit_mixture
from bayescal.priors.marginals import recorded_bounds
from bayescal.results.container import Result
from bayescal.results.view import ResultView, chosen

# Half a degree apart, so that an outline looks smooth.
_ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)
# Each fit of the mixture starts from the last, and can add components.
_REFITS = 4

# With fewer distinct draws, not one lies outside a 95% region.
_FEWEST_DRAWS = 20
_INHERITED_WARNINGS = ("several-optima", "not-normal")


@dataclass(frozen=True)
class Ellipsoids:
    """The points whose squared Mahalanobis distance from any of the centres is within its limit."""

    centres: Array
    covariances: Array
    limits: Array

    def distances(self, points: Array) -> Array:
        """(ellipsoid, point). They go through the correlations, so that the units cost no digits."""
        sds = np.sqrt(np.maximum(np.einsum("kii->ki", self.covariances), 1e-300))
        inverses = np.linalg.inv(self.covariances / sds[:, None] / sds[..., None] + 1e-14 * np.eye(sds.shape[1]))
        offsets = (points - self.centres[:, None]) / sds[:, None]
        return np.einsum("kni,kij,knj->kn", offsets, inverses, offsets)

    def holds(self, points: Array) -> Array:
        return np.asarray((self.distances(points) <= self.limits[:, None]).any(axis=0))

    def outline(self, axes: list[int], low: Array, high: Array) -> Array:
        """The edge of the projection on two axes, within bounds on those two, with NaN between its arcs."""
        projection = Ellipsoids(self.centres[:, axes], self.covariances[:, axes][..., axes], self.limits)
        arcs = []
        for own, (centre, covariance) in enumerate(zip(projection.centres, projection.covariances, strict=True)):
            sds = np.sqrt(np.diag(covariance))
            lag = np.arccos(np.clip(covariance[0, 1] / (sds.prod() or 1), -1, 1))
            arc = centre + np.sqrt(self.limits[own]) * sds * np.cos(_ANGLES[:, None] + [0, lag])
            # Of the points beyond a bound, those that move onto it within the ellipse outline the cut.
            arc = np.clip(arc, low, high)
            arc = arc[projection.distances(arc)[own] <= 1.0001 * self.limits[own]]
            arc = np.concatenate([arc, arc[:1]])
            arc[np.delete(projection.distances(arc) < self.limits[:, None], own, axis=0).any(axis=0)] = np.nan
            arcs += [np.full((1, 2), np.nan), arc]
        return np.concatenate(arcs[1:])


def _about_centre(centre: Array, points: Array, share: float) -> Ellipsoids:
    """The ellipsoid about `centre`, shaped as the points are, that holds `share` of them."""
    offsets = points - centre
    unsized = Ellipsoids(centre[None], (offsets.T @ offsets / len(points))[None], np.ones(1))
    return Ellipsoids(unsized.centres, unsized.covariances, np.quantile(unsized.distances(points), share, axis=1))


def _densest(points: Array, share: float) -> Ellipsoids:
    """Where a normal mixture fitted to the points has its highest components, down to `share` of the points."""
    centre, sds = points.mean(axis=0), points.std(axis=0)
    scores = (points - centre) / sds
    distinct, copies = np.unique(scores, axis=0, return_counts=True)
    mixture, rng = Mixture.standard(points.shape[1]), np.random.default_rng(0)
    for _ in range(_REFITS):
        mixture = fit_mixture(distinct, copies / len(points), mixture, rng, penalty=np.log(len(distinct)) / 2)
    floor = np.quantile((mixture.log_heights - mixture.distances(scores) / 2).max(axis=0), 1 - share)
    limits = 2 * (mixture.log_heights[:, 0] - floor)
    factors, kept = sds[:, None] * mixture.factors, limits > 0
    return Ellipsoids((centre + sds * mixture.means)[kept], (factors @ factors.swapaxes(1, 2))[kept], limits[kept])


class ConfidenceRegion:
    """What `confidence_region` returns. `bc.plots.pairs(result, regions=region)` draws it.

    Attributes:
        parameters: Their names.
        level: The chance that it holds them all.
        kind: What it rests on: "hessian", "bootstrap" or "posterior".
    """

    def __init__(
        self, parameters: Sequence[str], level: float, kind: str, ellipsoids: Ellipsoids, support: Array
    ) -> None:
        self.parameters, self.level, self.kind = tuple(parameters), level, kind
        self._ellipsoids, (self._low, self._high) = ellipsoids, support

    def contains(self, point: Mapping[str, float] | Sequence[float]) -> bool:
        """Whether a point lies in the region. `point in region` asks the same.

        Args:
            point: A dict by parameter, whose other keys are ignored, or a value for each of `parameters`.

        Returns:
            True if it lies in the region and within the priors' bounds.
        """
        values: Any = point
        if hasattr(point, "keys"):
            values = [values[name] for name in self.parameters if name in values]
        if np.size(values) != len(self.parameters):
            raise InputError(
                f"point is {point!r:.200}. Give a dict with a value for each of {listed(self.parameters)}."
            )
        named = zip(self.parameters, np.ravel(values).tolist(), strict=True)
        x = np.array([finite_number(f"{name!r} in point", value) for name, value in named])
        return bool(((self._low <= x) & (x <= self._high)).all() and self._ellipsoids.holds(x[None])[0])

    __contains__ = contains

    def boundary(self, across: str | None = None, up: str | None = None) -> Array:
        """The outline of the region's projection on two parameters.

        Args:
            across: The parameter of the first column. The default is the first of `parameters`.
            up: The parameter of the second column. The default is the first of the others.

        Returns:
            An array with a row for each point of the outline. A row of NaN separates its pieces.
        """
        if len(self.parameters) < 2:
            raise InputError(f"A region of {self.parameters[0]!r} alone has no outline. Make one for two parameters.")
        across = self.parameters[0] if across is None else one_of("parameter", across, self.parameters)
        others = [name for name in self.parameters if name != across]
        up = others[0] if up is None else one_of("second parameter", up, others)
        axes = [self.parameters.index(across), self.parameters.index(up)]
        return self._ellipsoids.outline(axes, self._low[axes], self._high[axes])

    def __repr__(self) -> str:
        return f"ConfidenceRegion({100 * self.level:g}%, {self.kind}, for {listed(self.parameters)})"


def confidence_region(
    result: Result, parameters: str | Sequence[str] | None = None, level: float = 0.95
) -> ConfidenceRegion:
    """A joint confidence or credible region for several parameters. It costs no simulator run.

    From a Hessian it is Wald's ellipsoid. From a bootstrap it is the ellipsoid about the estimate that holds
    `level` of the refits. From a posterior it is the credible region of highest density, which may be in pieces.
    Each ends at the priors' bounds.

    Args:
        result: A calibration's result, or the path of a saved one.
        parameters: The name or names that the region is for. The default is all.
        level: The chance that it holds them all together, between 0 and 1.

    Returns:
        A `ConfidenceRegion`, with the methods `contains` and `boundary`.

    Example:
        >>> result = bc.calibrate(bc.models.screening(), "bfgs", seed=1)
        >>> region = bc.confidence_region(result, ["sojourn_rate", "miss_rate"])
        >>> region.contains({"sojourn_rate": 0.3, "miss_rate": 0.2})
        True
        >>> region.contains({"sojourn_rate": 0.9, "miss_rate": 0.2})
        False
    """
    view, level = ResultView(result), read_level(level)
    names = chosen("parameter", parameters, view.names)
    for name, prior in view.settings["priors"].items():
        # Shares that sum to 1 lie in a plane, which has no volume.
        if "left_over_from" in prior and {name, *prior["left_over_from"]} <= set(names):
            if parameters is not None:
                raise InputError(f"{name!r} is 1 minus the other shares. Leave one of them out of the region.")
            names = [other for other in names if other != name]
    axes = [view.names.index(name) for name in names]
    kind, centre, draws = view.draws_are, view.point[axes], view.draws[:, axes]
    history = view.groups.get("history", {})
    if kind == "hessian" and "covariance" in history:
        covariance = history["covariance"].sel(parameter=names, other_parameter=names).values
        ellipsoids = Ellipsoids(centre[None], covariance[None], scipy.special.chdtri([len(names)], 1 - level))
    elif kind in ("point", "best-fitting") or len(np.unique(draws, axis=0)) < _FEWEST_DRAWS:
        raise InputError(
            f"The result of {view.method!r} has {len(draws):,} {kind!r} draws, which give no region. Mend what it "
            "warns of, or use an optimiser with uncertainty='hessian' or 'bootstrap', or a posterior method."
        )
    elif constant := [name for name, spread in zip(names, np.ptp(draws, axis=0), strict=True) if spread == 0]:
        raise InputError(f"Every draw of {constant[0]!r} is the same. Give `parameters`, and leave it out.")
    else:
        ellipsoids = _densest(draws, level) if kind == "posterior" else _about_centre(centre, draws, level)
    for notice in view.notices:
        if kind != "posterior" and notice.code in _INHERITED_WARNINGS:
            warnings.warn(f"{notice} The region shares this fault.", CalibrationWarning, stacklevel=2)
    support = np.array([recorded_bounds(view.settings["priors"][name]) for name in names]).T
    return ConfidenceRegion(names, level, kind, ellipsoids, support)


def read_level(level: Any) -> float:
    if not 0 < finite_number("level", level) < 1:
        raise InputError(f"level is {level!r}. Give a share between 0 and 1, such as 0.95.")
    return float(level)
