"""The value and the noise where a search stands, and the last place at which all was well."""

from typing import NamedTuple

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.noisy.landscape import Landscape, mean_value
from bayescal.numerics.quadratic import fit_quadratic

CENTRES = 4
_REMEMBERED_DF, _REMEMBERED_IN_PLACE = 9, 30
_LINE = np.linspace(-1.0, 1.0, 6)[:, None]
# The line's reach, as a share of the frame's.
_SHORT = 0.15


class Anchor(NamedTuple):
    point: Array
    # A point whose value passes this is clearly worse.
    limit: float


class Listener:
    def __init__(self, landscape: Landscape, axes: Array) -> None:
        self.landscape, self.axes = landscape, axes
        self.noise_sd, self.value = 0.0, np.inf
        self.anchor: Anchor | None = None
        self._noise_df = 0
        # Whether the search stands where it last listened, so that the noise is known to be the same.
        self._in_place = False
        self._turns = np.random.default_rng(0)

    @property
    def is_quiet(self) -> bool:
        """Whether the noise is too small to matter."""
        return self.noise_sd < 1e-3 * self.landscape.rise

    def listen(self, point: Array, count: int = CENTRES) -> tuple[Array, Array]:
        """Measure the value and the noise at `point`. Returns the points that were run, and their values."""
        if self.landscape.frozen:
            return self._feel(point)
        x = np.tile(point, (count, 1))
        values = self.landscape(x)
        self.value, finite = mean_value(values), values[np.isfinite(values)]
        if len(finite) > 1:
            self._note_noise(finite.var(ddof=1), len(finite) - 1)
        return x, values

    def vetted(self, point: Array) -> Array:
        """After listening at `point`: itself, which becomes the anchor, or the anchor if that was clearly lower."""
        anchor = self.anchor
        if anchor is not None and self.value > anchor.limit and (point != anchor.point).any():
            return anchor.point
        if np.isfinite(self.value):
            self.anchor = Anchor(point, self.value + 3 * self.noise_sd + 0.1 * self.landscape.rise)
        return point

    def forget(self) -> None:
        """For when the function has changed, as with more lives."""
        self._noise_df, self.anchor = 0, None

    def _feel(self, point: Array) -> tuple[Array, Array]:
        """Where repeats agree, the noise is the roughness along a short line, after Moré and Wild (2011)."""
        direction = self._turns.standard_normal(len(point))
        step = _SHORT * self.axes @ direction / np.linalg.norm(direction)
        first, last = self.landscape.clip(point - step), self.landscape.clip(point + step)
        x = np.concatenate([point[None], first + (last - first) * (_LINE + 1) / 2])
        values = self.landscape(x)
        self.value, fit = float(values[0]), fit_quadratic(_LINE, values[1:])
        if fit is not None and fit.residual_df:
            self._note_noise(fit.residual_sd**2, fit.residual_df)
        return x, values

    def _note_noise(self, variance: float, df: int) -> None:
        known = self.noise_sd**2
        # The noise changes from place to place, so what is known is dropped once it disagrees.
        known_df = min(self._noise_df, _REMEMBERED_DF) if known / 30 < variance < 6 * known else 0
        if self._in_place:
            known_df, self._in_place = min(self._noise_df, _REMEMBERED_IN_PLACE), False
        self._noise_df = df + known_df
        self.noise_sd = float(np.sqrt((df * variance + known_df * known) / self._noise_df))
