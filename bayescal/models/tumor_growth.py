"""Tumour growth as geometric Brownian motion, after Chia, Salzman, Plevritis and Glynn (2004)."""

import numpy as np
import scipy

from bayescal.arrays import Array, Columns
from bayescal.models.tables import bundled_table
from bayescal.problem import Problem
from bayescal.targets import Multinomial

# Volumes are in mm³.
_CELL_VOLUME = 1e-6
_EDGE_VOLUMES = np.pi / 6 * np.array([10.0, 20.0, 30.0, 40.0, 50.0]) ** 3
_PRIORS = {"mu": (0.0, 0.5), "log_gamma": (-13.0, -9.0)}


def tumor_growth() -> Problem:
    """The sizes of breast tumours at detection, fitted to real counts from the SEER registry.

    The log volume drifts at `mu`, and detection has a hazard of exp(`log_gamma`) times the volume.
    """
    counts = bundled_table("seer_tumor_sizes").set_index("diameter_cm")["women"]
    return Problem(size_shares, _PRIORS, {"size": Multinomial(counts)}, vectorized=True)


def size_shares(params: Columns) -> dict[str, Array]:
    """The closed form, in modified Bessel functions, for the share of tumours in each size class."""
    mu, gamma = params["mu"][:, None], np.exp(params["log_gamma"])[:, None]
    at_start, at_edges = np.sqrt(8 * gamma * _CELL_VOLUME), np.sqrt(8 * gamma * _EDGE_VOLUMES)
    bessels = scipy.special.iv(2 * mu, at_start) * scipy.special.kv(2 * mu + 1, at_edges)
    larger = at_edges * (_EDGE_VOLUMES / _CELL_VOLUME) ** mu * bessels
    return {"size": -np.diff(larger, axis=1, prepend=1, append=0)}
