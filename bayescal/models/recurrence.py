"""The recurrence of a tumour after surgery, after Thompson, Atkinson and Brown (1986).

Time is in months, from the primary tumour's first cell, and volume is in cells.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy

from bayescal.checks import one_of, true_or_false
from bayescal.errors import InputError
from bayescal.models.tables import bundled_table
from bayescal.numerics.arrays import Array
from bayescal.problem.definition import Problem
from bayescal.targets.binned import Binned

VARIANTS = ("SM", "SM2", "SM3")
GENERATING_VALUES = {"alpha": 0.31, "b": 0.23e-8, "a": 0.17e-9, "lam": 0.003}
GENERATING_GAMMA = 0.3
_RANGES = {"alpha": (0.03, 10.0), "b": (1e-10, 1e-7), "a": (1e-11, 1e-8), "lam": (3e-4, 3e-2)}
_MOST_SECONDARIES = 5000

Params = Mapping[str, float]


def recurrence(variant: str = "SM", *, sizes: bool = False, gamma: Any = None) -> Problem:
    """Months from surgery to a secondary tumour, fitted to 500 synthetic patients with a Binned target.

    Tumours grow at rate `alpha`, and each is found with a hazard of `b` times its volume. The primary seeds
    metastases at `a` times its volume, and systemic tumours arise at the constant rate `lam`.

    Args:
        variant: In "SM" the secondary tumour that arises first is found first. In "SM2" all of them compete.
            "SM3" is SM2 with a share `gamma` whom surgery can cure, and its data are censored.
        sizes: Whether to bin the primary's volume together with the time.
        gamma: For SM3, a prior or a fixed value. By default it is fixed at the data's own 0.3.

    Returns:
        A Problem whose stochastic simulator follows 5,000 patients in each run.

    Example:
        >>> list(bc.models.recurrence("SM2").targets)
        ['months']
    """
    variant = one_of("variant", variant.upper() if isinstance(variant, str) else variant, VARIANTS)
    priors = {name: scipy.stats.loguniform(*ends) for name, ends in _RANGES.items()}
    if variant == "SM3":
        priors["gamma"] = GENERATING_GAMMA if gamma is None else gamma
    elif gamma is not None:
        raise InputError(f"gamma is {gamma!r}, but {variant} cures nobody. Drop it, or use the variant 'SM3'.")
    table = bundled_table("recurrence").set_index("variant").loc[variant]
    if true_or_false("sizes", sizes):
        targets = {"cells_and_months": Binned(table[["cells", "months"]], (4, 10), censored=table["censored"])}
    else:
        targets = {"months": Binned(table["months"], 20, censored=table["censored"])}
    return Problem(partial(simulate, variant=variant), priors, targets, outputs=["systemic_share"], n=5000)


def simulate(params: Params, rng: np.random.Generator, n: int, variant: str = "SM") -> dict[str, Any]:
    """Follow `n` patients. `months` is infinite for the cured, and `cells` is the primary's volume at surgery."""
    surgery = _growing_time(params["b"], params["alpha"], rng.standard_exponential(n))
    found, systemic = (_first_to_arise if variant == "SM" else _first_to_be_found)(params, surgery, rng)
    # SM drops the few whose secondary tumour would have been found before the primary.
    kept = found > surgery
    patients = {"cells": np.exp(params["alpha"] * surgery[kept]), "months": (found - surgery)[kept]}
    recurred = kept & np.isfinite(found)
    share = (systemic & recurred).sum() / max(recurred.sum(), 1)
    return {**patients, "cells_and_months": patients, "systemic_share": share}


def _growing_time(rate: float, alpha: float, hazard: Array) -> Array:
    """How long one cell must grow for `rate` times its volume to add up to `hazard`."""
    return np.log1p(hazard * alpha / rate) / alpha


def _first_to_arise(params: Params, surgery: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """When each patient's recurrence is found, and whether it is systemic."""
    seeding, arising, finding = rng.standard_exponential((3, len(surgery)))
    metastasis = _growing_time(params["a"], params["alpha"], seeding)
    metastasis[metastasis > surgery] = np.inf
    systemic = arising / params["lam"]
    found = np.minimum(metastasis, systemic) + _growing_time(params["b"], params["alpha"], finding)
    return found, systemic < metastasis


def _first_to_be_found(params: Params, surgery: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    # With a stream for each kind, a patient keeps the same random numbers as the parameters change.
    seeding, arising = rng.spawn(2)
    earliest = partial(_earliest_found, params, surgery)
    metastasis = earliest(partial(_growing_time, params["a"], params["alpha"]), surgery, seeding)
    curable = rng.random(len(surgery)) < params.get("gamma", 0.0)
    at_risk_until = np.where(curable & np.isinf(metastasis), surgery, np.inf)
    systemic = earliest(lambda hazard: hazard / params["lam"], at_risk_until, arising)
    return np.minimum(metastasis, systemic), systemic < metastasis


def _earliest_found(
    params: Params, surgery: Array, origin_at: Callable[[Array], Array], until: Array, rng: np.random.Generator
) -> Array:
    """The first detection after surgery, among tumours that arise as a Poisson process up to `until`."""
    hazard, first = np.zeros(len(surgery)), np.full(len(surgery), np.inf)
    for _ in range(_MOST_SECONDARIES):
        hazard += rng.standard_exponential(len(surgery))
        origin = origin_at(hazard)
        competing = origin < np.minimum(until, first)
        if not competing.any():
            return first
        found = origin + _growing_time(params["b"], params["alpha"], rng.standard_exponential(len(surgery)))
        first = np.where(competing & (found > surgery), np.minimum(first, found), first)
    raise ValueError(f"A patient has over {_MOST_SECONDARIES} secondary tumours. Lower a or lam, or raise b.")
