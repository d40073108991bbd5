"""What a paper's methods section needs in order to repeat a calibration."""

import re

from bayescal.methods.registry import METHODS
from bayescal.results.reading import Reading
from bayescal.results.wording import counted, joined

_UNCERTAINTY = {
    "posterior": "Estimates are posterior medians, with equal-tailed 95% credible intervals, from {draws}.",
    "hessian": "The 95% confidence intervals are percentiles of {draws} from the normal approximation at the optimum.",
    "bootstrap": "The 95% confidence intervals are percentiles of {draws} from a parametric bootstrap.",
    "best-fitting": "The best-fitting parameter sets were kept, as {draws}; their range is not an interval estimate.",
    "point": "No uncertainty was estimated.",
}


def paragraph(reading: Reading) -> str:
    settings, observed = reading.settings, reading.groups.get("observed_data")
    data = "a given log-likelihood"
    if observed is not None:
        cells = sum(int(values.count()) for values in observed.data_vars.values())
        data = f"{counted(cells, 'observation')} in {counted(len(observed.data_vars), 'target')}"
    sentences = [
        f"We calibrated {counted(len(reading.names), 'parameter')} to {data} with bayescal "
        f"{settings['versions']['bayescal']}, by the method {reading.method}{_method_summary(reading.method)}.",
        f"The objective was {settings['options']['objective']}." if settings["options"].get("objective") else "",
        "A constraint ruled out part of the prior." if settings["constraint"] else "",
        f"The problem asked for {counted(settings['n'], 'individual')} in each run." if settings["n"] else "",
        f"The calibration took {counted(int(reading.attrs['simulator_runs']), 'simulator run')}, of which "
        f"{int(reading.attrs['failed_runs']) or 'none'} failed, and "
        f"{'converged' if reading.converged else 'did not converge'}.",
        _UNCERTAINTY[reading.draws_are].format(draws=counted(len(reading.draws), "draw")),
    ]
    return " ".join(filter(None, sentences))


def call(reading: Reading) -> str:
    """The line of Python that gives the same result from the same problem."""
    settings = reading.settings
    given = {"seed": int(reading.attrs["seed"]), **{key: settings[key] for key in ("ess", "draws", "max_runs")}}
    if reading.draws_are != "posterior" and settings["ess"] == 1000:
        del given["ess"]
    given.update(settings["options"])
    lines = [
        "problem",
        repr(reading.method),
        *(f"{key}={value!r}" for key, value in given.items() if value is not None),
    ]
    if len(line := f"bc.calibrate({', '.join(lines)})") <= 90:
        return line
    return "bc.calibrate(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def software(reading: Reading) -> str:
    return joined([f"{name} {version}" for name, version in reading.settings["versions"].items()], limit=30)


def _method_summary(name: str) -> str:
    """What the method is, without the rest of its docstring's first line, which recommends it."""
    summary = re.split(r"[:,;]|\.\s|\.$|\n", (METHODS[name].__doc__ or "").strip())[0] if name in METHODS else ""
    return f" ({summary})" if summary else ""
