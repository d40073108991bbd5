"""The warning for answers that were saved with too few digits, as a spreadsheet does with the digits that it shows."""

import numpy as np

from bayescal.errors import Notice
from bayescal.evaluation.evaluator import Evaluator
from bayescal.files.runs.columns import cell_titles
from bayescal.numerics.rounding import rounding_errors
from bayescal.targets.collection import counted

# Rounding by up to this share of an observation's sd adds under a tenth to its variance.
_MOST_ROUNDING = 0.5
# The runs that are judged: the likeliest, since they make the posterior.
_RUNS = 200


def precision_notices(evaluator: Evaluator) -> list[Notice]:
    model, fits = evaluator.model, evaluator.ledger.log_likelihood
    runs = np.flatnonzero(np.isfinite(fits))
    runs = runs[np.argsort(-fits[runs], kind="stable")[:_RUNS]]
    if len(runs) < 2:
        return []
    outputs, params = evaluator.outputs(runs), model.space.columns(evaluator.ledger.x[runs[:1]])
    for name, target in model.targets.items():
        if not target._can("moments"):
            continue
        values, best = outputs[name].reshape(len(runs), -1), outputs[name][:1]
        errors = np.array([rounding_errors(column)[0] for column in values.T])
        # Counts are whole by nature, and a constant may be exact.
        errors[(values % 1 == 0).all(axis=0) | ~counted(target).ravel()] = 0
        errors[np.ptp(evaluator.outputs(np.arange(min(_RUNS, len(fits))))[name], axis=0).ravel() == 0] = 0
        with np.errstate(all="ignore"):
            mean, variance = target.moments(best, params)  # type: ignore[attr-defined]
            moved, _ = target.moments(best + errors.reshape(best.shape), params)  # type: ignore[attr-defined]
            shares = np.nan_to_num(np.abs(moved - mean) / np.sqrt(variance), posinf=0).ravel() * (errors > 0)
        if shares[at := int(shares.argmax())] > _MOST_ROUNDING:
            text = (
                f"The answers give {cell_titles(name, target)[at]!r} only to the nearest {2 * errors[at]:.1g}, which "
                "is coarse beside that observation's error, so the posterior may be distorted. Save the answers again "
                "with six digits or more."
            )
            return [Notice("coarse-answers", text)]
    return []
