"""Figures of results. Each function returns a matplotlib figure, to show, change or save."""

from bayescal.results.plots.fit import fit
from bayescal.results.plots.marginals import comparison, prior_posterior
from bayescal.results.plots.pairs import pairs
from bayescal.results.plots.profiles import profile
from bayescal.results.plots.sensitivity import sensitivity
from bayescal.results.plots.validation import validation

__all__ = ["comparison", "fit", "pairs", "prior_posterior", "profile", "sensitivity", "validation"]
