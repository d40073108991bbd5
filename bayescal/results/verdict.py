"""Whether to trust a result, in plain words."""

from dataclasses import dataclass
from typing import Literal

from bayescal.errors import Notice
from bayescal.results.noise import noise_in_words
from bayescal.results.summary import estimates
from bayescal.results.view import ResultView
from bayescal.results.wording import counted, joined, percent

# If the data take less than this share off a prior's 95% width, the interval mostly reflects the prior.
_LEAST_REDUCTION = 0.25
# More parameters than this are summed up, since a list would be too long to read.
_MOST_NAMED = 4

_INTERVAL_REMARKS = {
    "posterior": "The intervals are 95% credible intervals.",
    "hessian": "The 95% confidence intervals come from the curvature at the optimum, so they see no other optimum.",
    "bootstrap": "The 95% confidence intervals come from refits to simulated data.",
    "best-fitting": "The draws are the best-fitting sets. Their range is not an interval estimate.",
    "point": "It gives an estimate without any uncertainty.",
}


@dataclass(frozen=True)
class Verdict:
    level: Literal["sound", "caution", "unreliable"]
    headline: str
    warnings: tuple[Notice, ...]
    # What else a reader should know. None of it is a reason for doubt.
    remarks: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join([self.headline, *(f"- {notice}" for notice in self.warnings), " ".join(self.remarks)])


def verdict(view: ResultView) -> Verdict:
    warnings = tuple(view.notices)
    remarks = tuple(
        filter(
            None,
            [
                _cost_remark(view),
                _INTERVAL_REMARKS[view.draws_are],
                noise_in_words(view),
                _fit_remark(view),
                *_validation_remarks(view),
                *_prior_remarks(view),
            ],
        )
    )
    if not view.converged:
        return Verdict("unreliable", "Do not rely on this result: the method did not converge.", warnings, remarks)
    if warnings:
        headline = f"Use with care: the method converged, but with {counted(len(warnings), 'warning')}."
        return Verdict("caution", headline, warnings, remarks)
    return Verdict("sound", "The calibration converged, and no check found a problem.", warnings, remarks)


def _cost_remark(view: ResultView) -> str:
    runs = counted(int(view.attrs["simulator_runs"]), "simulator run")
    if view.draws_are != "posterior":
        return f"It took {runs}."
    return f"It holds {counted(round(float(view.attrs['ess'])), 'effective draw')}, from {runs}."


def _fit_remark(view: ResultView) -> str:
    if "observed_data" not in view.groups or view.warns("targets-missed"):
        return ""
    group = view.groups.get("target_fit", {})
    names = [str(name) for name in view.groups["observed_data"].data_vars]
    unchecked = [name for name in names if name not in group or not group[name].attrs["checked"]]
    if unchecked:
        return f"The fit to {joined(unchecked)} could not be checked."
    return "The model fits every target about as well as its sampling error allows."


def _validation_remarks(view: ResultView) -> list[str]:
    group, names = view.groups.get("validation_fit", {}), list(map(str, view.groups.get("validation_data", {})))
    unchecked = [name for name in names if name not in group or not group[name].attrs["checked"]]
    checked = [name for name in names if name not in unchecked]
    passed = checked and not view.warns("validation-missed")
    return [
        f"Its predictions agree with the validation data for {joined(checked)}." if passed else "",
        f"The validation data for {joined(unchecked)} could not be checked." if unchecked else "",
    ]


def _prior_remarks(view: ResultView) -> list[str]:
    narrowed = estimates(view)["narrowed"].dropna()
    if not view.converged or narrowed.empty:
        return []
    learnt, kept = narrowed[narrowed >= _LEAST_REDUCTION], list(narrowed.index[narrowed < _LEAST_REDUCTION])
    sentences = []
    if len(learnt) > _MOST_NAMED:
        span = f"{percent(learnt.min())} to {percent(learnt.max())}"
        sentences.append(f"The data narrowed the priors of {len(learnt)} parameters by {span}.")
    elif len(learnt):
        each = [f"{name} by {percent(share)}" for name, share in learnt.items()]
        sentences.append(f"The data narrowed the prior of {joined(each)}.")
    if kept:
        sentences.append(f"The range of {joined(kept)} is still much as wide as the prior made it.")
    return sentences
