"""Write the synthetic targets of the two cohort models: `python data/make_cohort_targets.py`.

Each figure comes from a survey of its own, so the errors are independent, as the Normal targets assume.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from bayescal.models.cohorts import simulate_sick_sicker, simulate_three_state
from bayescal.numerics.arrays import Array

SEED = 2004
THREE_STATE = {"p_mets": 0.12, "p_die_mets": 0.05}
SICK_SICKER = {"p_s1s2": 0.105, "hr_s1": 3.0, "hr_s2": 10.0}


def survey(name: str, truth: Array, times: dict[str, Array], people: int, rng: np.random.Generator) -> pd.DataFrame:
    se = np.sqrt(truth * (1 - truth) / people)
    return pd.DataFrame({"target": name, **times, "value": rng.normal(truth, se), "se": se}).round(5)


def tables() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(SEED)
    three = simulate_three_state({name: np.array([value]) for name, value in THREE_STATE.items()})
    sick = simulate_sick_sicker({name: np.array([value]) for name, value in SICK_SICKER.items()})
    years = {"year": np.arange(1, 31)}
    return {
        "three_state_targets": survey("survival", three["survival"][0], {"month": np.arange(2, 61)}, 1000, rng),
        "sick_sicker_targets": pd.concat(
            [
                survey("survival", sick["survival"][0], years, 500, rng),
                survey("prevalence", sick["prevalence"][0], years, 400, rng),
                survey("proportion_sick", sick["proportion_sick"][0], {"year": np.array([10, 20, 30])}, 150, rng),
            ],
            ignore_index=True,
        ),
    }


if __name__ == "__main__":
    for name, table in tables().items():
        table.to_csv(Path(__file__).with_name(f"{name}.csv"), index=False)
