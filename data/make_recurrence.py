"""Write the synthetic patients of the recurrence model: `python data/make_recurrence.py`.

Some of SM3's patients never recur, so its follow-up ends, after 300 to 900 months.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from bayescal.models.recurrence import GENERATING_GAMMA, GENERATING_VALUES, VARIANTS, simulate

SEED = 1986
PATIENTS = 500


def cohort(variant: str, rng: np.random.Generator) -> pd.DataFrame:
    cures = variant == "SM3"
    params = {**GENERATING_VALUES, "gamma": GENERATING_GAMMA * cures}
    patients = pd.DataFrame(simulate(params, rng, 2 * PATIENTS, variant)["cells_and_months"]).head(PATIENTS)
    follow_up = rng.uniform(300, 900, PATIENTS) if cures else np.inf
    return pd.DataFrame(
        {
            "variant": variant,
            "cells": patients["cells"].round().astype(np.int64),
            "months": np.minimum(patients["months"], follow_up).round(3),
            "censored": (patients["months"] > follow_up).astype(np.int64),
        }
    )


def table() -> pd.DataFrame:
    rng = np.random.default_rng(SEED)
    return pd.concat([cohort(variant, rng) for variant in VARIANTS], ignore_index=True)


if __name__ == "__main__":
    table().to_csv(Path(__file__).with_name("recurrence.csv"), index=False)
