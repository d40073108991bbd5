"""Tumour growth as geometric Brownian motion, after Chia, Salzman, Plevritis and Glynn (2004)."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from bayescal import laws
from bayescal.checks import true_or_false
from bayescal.models.tables import bundled_table
from bayescal.numerics.arrays import Array, Columns
from bayescal.problem.definition import Problem
from bayescal.simulators.microsimulation import Draw, Microsimulation
from bayescal.targets import Multinomial

# Volumes are in mm³.
_CELL_VOLUME = 1e-6
_EDGE_VOLUMES = np.pi / 6 * np.array([10.0, 20.0, 30.0, 40.0, 50.0]) ** 3
_PRIORS = {"mu": (0.0, 0.5), "log_gamma": (-13.0, -9.0)}


def tumor_growth(*, simulated: bool = False) -> Problem:
    """The sizes of breast tumours at detection, fitted to real counts from the SEER registry.

    The log volume drifts at `mu`, and detection has a hazard of exp(`log_gamma`) times the volume.

    Args:
        simulated: Whether to give a microsimulation of 100,000 tumours in place of the closed form.

    Returns:
        A Problem with two parameters and one multinomial target.

    Example:
        >>> list(bc.models.tumor_growth().targets)
        ['size']
    """
    counts = bundled_table("seer_tumor_sizes").set_index("diameter_cm")["women"]
    targets = {"size": Multinomial(counts)}
    if true_or_false("simulated", simulated):
        return Problem(Microsimulation(_growth_laws, _grow_until_detected), _PRIORS, targets, n=100_000)
    return Problem(_size_shares, _PRIORS, targets, vectorized=True)


def _growth_laws(params: Mapping[str, float]) -> dict[str, Any]:
    return {
        "exposure": laws.Exponential(math.exp(params["log_gamma"])),
        "growth": laws.Gamma(1 + 2 * params["mu"], 2),
    }


def _grow_until_detected(draw: Draw) -> dict[str, Array]:
    """The geometric Brownian motion from one cell to detection, with no error from time steps.

    Time is counted in exposure, the integral of the volume, so that the path's long spells at tiny volumes
    take none and detection comes at an exponential time. On that clock four times the volume is a squared
    Bessel process of dimension 2 + 4 mu (Lamperti 1972), whose step over any span is a noncentral chi-square:
    a gamma draw from the drift, and a Poisson mixture of gammas from the starting volume.
    """
    exposure = draw("exposure")
    head_start = draw.rng.gamma(draw.rng.poisson(2 * _CELL_VOLUME / exposure)) / 2
    volume = exposure * (draw("growth") + head_start)
    size_class = (volume > _EDGE_VOLUMES[:, None]).sum(axis=0, dtype=np.int8)
    return {"size": (size_class == np.arange(len(_EDGE_VOLUMES) + 1)[:, None]).T}


def _size_shares(params: Columns) -> dict[str, Array]:
    """The closed form, in modified Bessel functions, for the share of tumours in each size class."""
    mu, gamma = params["mu"][:, None], np.exp(params["log_gamma"])[:, None]
    at_start, at_edges = np.sqrt(8 * gamma * _CELL_VOLUME), np.sqrt(8 * gamma * _EDGE_VOLUMES)
    bessels = scipy.special.iv(2 * mu, at_start) * scipy.special.kv(2 * mu + 1, at_edges)
    larger = at_edges * (_EDGE_VOLUMES / _CELL_VOLUME) ** mu * bessels
    return {"size": -np.diff(larger, axis=1, prepend=1, append=0)}
