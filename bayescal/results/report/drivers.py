"""The report's account, in words, of the priors and targets that drive each estimate."""

import math
import re
from collections.abc import Sequence

from bayescal.results.diagnostics.misfit import STANDS_ALONE
from bayescal.results.sensitivity import Sensitivity, Source, source_in_words
from bayescal.results.tables import TextTable
from bayescal.results.view import ResultView
from bayescal.results.wording import joined, number

# A source is named if it gives this share of the precision, or if doubling its weight moves the mean by so many sds;
_LEAST_SHARE, _LEAST_SHIFT = 0.15, 0.1
# and if that is this many Monte Carlo errors, since a large table holds many that chance alone makes.
_ERRORS = 3.0
# Above this share, a source is the main one.
_MAIN_SHARE = 0.6
_MOST_NAMED = 3


def drivers_table(found: Sensitivity, names: Sequence[str]) -> TextTable:
    rows = [[name, _informed_by(found, name), _pulled_by(found, name)] for name in names]
    return TextTable(["Estimate", "What it rests on", "What would move it, at twice the weight"], rows, text_columns=3)


def conflict_sentence(view: ResultView) -> str:
    """From the warning `targets-missed`, if that names one target."""
    texts = (notice.text for notice in view.notices if notice.code == "targets-missed")
    found = re.search(rf"The target .*? {STANDS_ALONE}: .*? fit\.", next(texts, ""))
    return found[0] if found else ""


def _informed_by(found: Sensitivity, name: str) -> str:
    shares, errors = found.narrowing[name], found.narrowing_error[name]
    if not shares.any():
        return "No change of weight affects it."
    clear = shares[(shares > _LEAST_SHARE) & (shares > _ERRORS * errors)].nlargest(_MOST_NAMED)
    named = [_in_words(source, name) for source in clear.index]
    if not named:
        return "No one prior or target stands out."
    if clear.iloc[0] > _MAIN_SHARE * max(shares.sum(), clear.sum(), 1.0):
        return f"Mainly {named[0]}{f', and also {joined(named[1:])}' if named[1:] else ''}."
    return f"Partly {joined(named)}."


def _pulled_by(found: Sensitivity, name: str) -> str:
    moves, errors = math.log(2) * found.shift[name], math.log(2) * found.shift_error[name]
    clear = moves[(moves.abs() > _LEAST_SHIFT) & (moves.abs() > _ERRORS * errors)]
    parts = [
        f"{_in_words(source, name)} {'raises' if clear[source] > 0 else 'lowers'} it by {abs(clear[source]):.1f} sd"
        for source in clear.abs().nlargest(_MOST_NAMED).index
    ]
    if not parts:
        return f"Nothing, by more than {number(max(_LEAST_SHIFT, (moves.abs() + errors).max()), 1)} sd."
    sentence = "; ".join(parts)
    return f"{sentence[0].upper()}{sentence[1:]}."


def _in_words(source: Source, quantity: str) -> str:
    return "its own prior" if source == ("prior", quantity) else source_in_words(source)
