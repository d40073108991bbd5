"""The tables of the report's diagnostics and methods sections."""

from typing import Any

import numpy as np

from bayescal.numerics.convergence import chain_statistics
from bayescal.results.reading import Reading
from bayescal.results.tables import Table
from bayescal.results.wording import number, prior_in_words, seconds

# These attrs have a place of their own in the page. The rest are the method's.
_PLACED = {"method", "seed", "settings", "warnings", "narrowed", "draws_are", "outputs_are", "format_version"}
_FIGURES = {
    "simulator_runs": "Simulator runs",
    "failed_runs": "Failed runs",
    "ess": "Effective draws",
    "log_evidence": "Log evidence",
}


def figures_table(reading: Reading) -> Table:
    rows = [["Converged", "yes" if reading.converged else "no"], ["Time", seconds(reading.attrs["seconds"])]]
    # For a point method, the effective size is only the number of draws that it was asked for.
    left_out = {*_PLACED, "converged", "seconds", *(["ess"] if reading.draws_are != "posterior" else [])}
    for key, value in reading.attrs.items():
        if key not in left_out:
            rows.append([_FIGURES.get(key, key.replace("_", " ").capitalize()), _figure(key, value)])
    return Table([], rows)


def chains_table(reading: Reading) -> Table | None:
    chains = reading.groups["posterior"].sizes["chain"]
    if reading.draws_are != "posterior" or chains < 2 or len(reading.draws) < 8 * chains:
        return None
    r_hats, sizes = chain_statistics(reading.draws.reshape(chains, -1, len(reading.names)))
    # ArviZ counts every copy of a constant as a draw.
    sizes = np.minimum(sizes, len(np.unique(reading.draws, axis=0)))
    rows = [[name, f"{size:,.0f}", f"{r:.3f}"] for name, size, r in zip(reading.names, sizes, r_hats, strict=True)]
    return Table(["Parameter", "Effective draws", "R-hat"], rows)


def priors_table(reading: Reading) -> Table:
    ends = dict(zip(reading.names, np.quantile(reading.prior, [0.025, 0.975], axis=0).T, strict=True))
    rows = [
        [name, prior_in_words(prior), " to ".join(number(end, 2) for end in ends.get(name, ()))]
        for name, prior in reading.settings["priors"].items()
    ]
    return Table(["Parameter", "Prior", "Central 95%"], rows, text_columns=2)


def families_table(reading: Reading) -> Table:
    observed, rows = reading.groups["observed_data"], []
    for name, target in reading.settings["targets"].items():
        named = "".join(f", with {key} = {value}" for key, value in target.items() if key != "family")
        rows.append([name, target["family"] + named, f"{int(observed[name].count()):,}"])
    return Table(["Target", "Likelihood", "Observations"], rows, text_columns=2)


def _figure(key: str, value: Any) -> str:
    if isinstance(value, int | np.integer) or key == "ess":
        return f"{value:,.0f}"
    if isinstance(value, float | np.floating):
        return f"{value:,.2f}" if 1 <= abs(float(value)) < 1e9 else number(float(value))
    return str(value)
