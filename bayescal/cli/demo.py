"""The demonstration: a breast screening model, calibrated to a real trial in two ways."""

import warnings
from pathlib import Path

from bayescal.calibrate import calibrate
from bayescal.errors import CalibrationWarning
from bayescal.models import screening
from bayescal.results.report import report
from bayescal.results.storage import save
from bayescal.results.terminal import show

_SEED = 1
_INTRODUCTION = """\
The second Canadian National Breast Screening Study (CNBSS-2) counted the cancers found at five yearly screens, \
and those that surfaced between them. Three numbers that nobody can observe lie behind those counts:

  incidence     cancers that become detectable, for each woman and year
  sojourn_rate  the yearly rate at which a detectable cancer surfaces by itself
  miss_rate     the chance that a screen misses a detectable cancer

We calibrate them twice: for the Bayesian posterior (amis), and for the single best fit (nelder-mead).
"""


def run_demo(out: Path) -> None:
    """Print both calibrations, and write their results and a report in the folder `out`."""
    from rich.console import Console

    console, problem, out = Console(markup=False, highlight=False, emoji=False), screening(), Path(out)
    console.print(_INTRODUCTION)
    with warnings.catch_warnings():
        # The verdicts give them in full.
        warnings.simplefilter("ignore", CalibrationWarning)
        results = {method: calibrate(problem, method, seed=_SEED) for method in ("amis", "nelder-mead")}
    show(results, console)
    console.print(f"Posterior:      {save(results['amis'], out / 'result.nc')}", soft_wrap=True)
    console.print(f"Point estimate: {save(results['nelder-mead'], out / 'nelder-mead.nc')}", soft_wrap=True)
    page = report(results, out / "report.html", title="Breast screening in the CNBSS-2 trial")
    console.print(f"Report:         {page}", soft_wrap=True)
