"""Calibrate an agent-based SIR model in Starsim to four dated surveys. Install with: pip install ".[starsim]"

The surveys are synthetic: 300 people each, from the model's mean at beta = 0.04 and an infection of 8 days.
"""

import pandas as pd
import starsim as ss

import bayescal as bc

AGENTS = 4000
DATES = pd.to_datetime(["2024-01-11", "2024-01-18", "2024-01-25", "2024-02-01"])
INFECTED, RECOVERED, SURVEYED = [30, 53, 68, 58], [14, 46, 90, 168], 300


def build(params, seed):
    disease = ss.SIR(
        beta=ss.perday(params["beta"]),
        dur_inf=ss.expon(scale=ss.days(params["days"])),
        init_prev=0.02,
        p_death=0,
    )
    # Starsim's default is the same seed in every run, which would give the warning `fixed-seed`.
    return ss.Sim(
        n_agents=AGENTS,
        diseases=disease,
        networks=ss.RandomNet(n_contacts=8),
        start="2024-01-01",
        stop="2024-02-01",
        dt=ss.days(1),
        rand_seed=seed,
        verbose=0,
    )


def shares(sim):
    """A Series for every day. Each target takes the dates that it has."""
    results = sim.results.sir
    return {"infected": results.n_infected.to_series() / AGENTS, "recovered": results.n_recovered.to_series() / AGENTS}


def simulate(params, seed):
    return shares(build(params, seed).run())


problem = bc.Problem(
    simulate,
    priors={"beta": (0.02, 0.08), "days": (4, 14)},
    targets={
        "infected": bc.targets.Binomial(pd.Series(INFECTED, DATES), n=SURVEYED),
        "recovered": bc.targets.Binomial(pd.Series(RECOVERED, DATES), n=SURVEYED),
    },
    # The agents stand for a far larger town, so the data are compared with the mean of the runs.
    noise="monte-carlo",
)

if __name__ == "__main__":
    result = bc.calibrate(problem, seed=1, ess=400)
    print(bc.compare(result))
    bc.report(result, "starsim.html")
