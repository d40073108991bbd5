"""The report's diagnostics and methods sections."""

import re
from typing import Any

import numpy as np

from bayescal.methods.registry import METHODS
from bayescal.numerics.convergence import chain_statistics
from bayescal.priors.descriptions import PriorSummary
from bayescal.priors.marginals import recorded_summaries
from bayescal.results.noise import noise_in_words
from bayescal.results.report.provenance import averages_noise, stopping_rule
from bayescal.results.tables import TextTable
from bayescal.results.view import ResultView
from bayescal.results.wording import counted, joined, number, prior_figures, seconds, weights_in_words

_UNCERTAINTY = {
    "posterior": "Estimates are posterior medians, with equal-tailed 95% credible intervals, from {draws}.",
    "hessian": "The 95% confidence intervals are percentiles of {draws} from the normal approximation at the optimum.",
    "bootstrap": "The 95% confidence intervals are percentiles of {draws} from a parametric bootstrap.",
    "best-fitting": "The best-fitting parameter sets were kept, as {draws}; their range is not an interval estimate.",
    "point": "No uncertainty was estimated.",
}

_NOT_RUN_HERE = {"no_simulator": "none, only a table of its runs", "Batches": "run elsewhere, in batches"}

# These attrs are shown elsewhere in the page. All others go in the table of diagnostics.
_PLACED = {"method", "seed", "settings", "warnings", "narrowed", "draws_are", "outputs_are", "format_version"}
_FIGURES = {
    "simulator_runs": "Simulator runs",
    "failed_runs": "Failed runs",
    "ess": "Effective draws",
    "log_evidence": "Log evidence",
    "noise": "Meaning of the noise",
    "monte_carlo_error": "Monte Carlo error, in sds",
}


def methods_paragraph(view: ResultView) -> str:
    settings, observed = view.settings, view.groups.get("observed_data")
    data, held_out = "a given log-likelihood", len(view.groups.get("validation_data", {}))
    earlier = int(view.attrs.get("earlier_runs", 0))
    if observed is not None:
        cells = sum(int(values.count()) for values in observed.data_vars.values())
        data = f"{counted(cells, 'observation')} in {counted(len(observed.data_vars), 'target')}"
    sentences = [
        f"We calibrated {counted(len(view.names), 'parameter')} to {data} with bayescal "
        f"{settings['versions']['bayescal']}, by the method {view.method}{_method_summary(view.method)}.",
        f"The objective was {settings['options']['objective']}." if settings["options"].get("objective") else "",
        stopping_rule(view),
        "A constraint ruled out part of the prior." if settings["constraint"] else "",
        f"The problem asked for {counted(settings['n'], 'individual')} in each run." if settings["n"] else "",
        noise_in_words(view),
        f"It learnt from {counted(earlier, 'earlier run')}." if earlier else "",
        f"The calibration took {counted(int(view.attrs['simulator_runs']), 'simulator run')}, of which "
        f"{int(view.attrs['failed_runs']) or 'none'} failed, and "
        f"{'converged' if view.converged else 'did not converge'}.",
        f"We held out {counted(held_out, 'further target')} for validation." if held_out else "",
        _UNCERTAINTY[view.draws_are].format(draws=counted(len(view.draws), "draw")),
    ]
    return " ".join(filter(None, sentences))


def methods_call(view: ResultView) -> str:
    """The line of Python that gives the same result from the same problem."""
    settings = view.settings
    given = {"seed": int(view.attrs["seed"]), **{key: settings[key] for key in ("ess", "draws", "max_runs")}}
    if view.draws_are != "posterior" and settings["ess"] == 1000:
        del given["ess"]
    given.update(settings["options"])
    lines = [
        "problem",
        repr(view.method),
        *(f"{key}={value!r}" for key, value in given.items() if value is not None),
        *(["runs=earlier_runs"] if view.attrs.get("earlier_runs") else []),
    ]
    if len(line := f"bc.calibrate({', '.join(lines)})") <= 90:
        return line
    return "bc.calibrate(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def software_versions(view: ResultView) -> str:
    return joined([f"{name} {version}" for name, version in view.settings["versions"].items()], limit=30)


def _method_summary(name: str) -> str:
    """The method's name in words: its docstring up to the first punctuation mark."""
    summary = re.split(r"[:,;]|\.\s|\.$|\n", (METHODS[name].__doc__ or "").strip())[0] if name in METHODS else ""
    return f" ({summary})" if summary else ""


def figures_table(view: ResultView) -> TextTable:
    rows = [["Converged", "yes" if view.converged else "no"], ["Time", seconds(view.attrs["seconds"])]]
    # For a point method, the effective size is only the number of draws that it was asked for.
    left_out = {*_PLACED, "converged", "seconds", *(["ess"] if view.draws_are != "posterior" else [])}
    for key, value in view.attrs.items():
        if key not in left_out:
            rows.append([_FIGURES.get(key, key.replace("_", " ").capitalize()), _figure(key, value)])
    return TextTable([], rows)


def _from_chains(view: ResultView) -> bool:
    """Other samplers' draws are only dealt out into chains, so their R-hat says nothing of convergence."""
    return view.draws_are == "posterior" and "r_hat" in view.groups.get("history", {})


def chains_table(view: ResultView) -> TextTable | None:
    chains = view.groups["posterior"].sizes["chain"]
    if not _from_chains(view) or chains < 2 or len(view.draws) < 8 * chains:
        return None
    r_hats, _ = chain_statistics(view.draws.reshape(chains, -1, len(view.names)))
    return TextTable(["Parameter", "R-hat"], [[name, f"{r:.3f}"] for name, r in zip(view.names, r_hats, strict=True)])


def effective_draws_note(view: ResultView) -> str:
    if view.draws_are != "posterior":
        return ""
    if averages_noise(view) and "monte_carlo_error" in view.attrs:
        return (
            "The draws come from a regression of the noisy runs. The Monte Carlo error of a posterior mean is up to "
            f"about {number(view.attrs['monte_carlo_error'], 2)} of its sd, and the intervals include it."
        )
    ess = max(float(view.attrs["ess"]), 1.0)
    return (
        f"The {counted(len(view.draws), 'draw')} are not all independent. They are worth "
        f"{counted(round(ess), 'independent draw')}, the number of effective draws, so the Monte Carlo error of a "
        f"posterior mean is about {number(ess**-0.5, 1)} of its sd."
    ) + (" R-hat compares the chains, and should be near 1." if _from_chains(view) else "")


def simulator_in_words(view: ResultView) -> str:
    name, file = view.settings["simulator"], view.settings.get("simulator_file")
    if name in _NOT_RUN_HERE:
        return _NOT_RUN_HERE[name]
    name = "an unnamed function" if name == "<lambda>" else name
    return f"{name}, in {file}" if file else str(name)


def priors_table(view: ResultView) -> TextTable:
    rows = [[name, prior.words, *prior_figures(prior)] for name, prior in recorded_summaries(view.settings).items()]
    for name, (words, *figures) in view.settings.get("further_priors", {}).items():
        rows = [row for row in rows if row[0] != name]
        rows.append([name, f"{words}; not calibrated", *prior_figures(PriorSummary(words, *map(float, figures)))])
    title = "Prior, before the constraint" if view.settings["constraint"] else "Prior"
    return TextTable(["Parameter", title, "Mean", "Central 95%"], rows, text_columns=2)


def families_table(view: ResultView) -> TextTable:
    observed, rows = view.groups["observed_data"], []
    for name, target in view.settings["targets"].items():
        named = "".join(f", with {key} = {value}" for key, value in target.items() if key != "family")
        if ((weights := view.weights(name)) != 1).any():
            named += f". {weights_in_words(weights)}"
        rows.append([name, target["family"] + named, f"{int(observed[name].count()):,}"])
    return TextTable(["Target", "Likelihood", "Observations"], rows, text_columns=2)


def _figure(key: str, value: Any) -> str:
    if isinstance(value, int | np.integer) or key == "ess":
        return f"{value:,.0f}"
    if isinstance(value, float | np.floating):
        return f"{value:,.2f}" if 1 <= abs(float(value)) < 1e9 else number(float(value))
    return str(value)
