"""How far numbers that were saved as text may lie from those that were computed."""

import numpy as np

from bayescal.numerics.arrays import Array

# This many values of a column show how it was rounded.
_VALUES_JUDGED = 200
# Spreadsheets and R keep 15 digits, which is as good as exact.
_FULL_DIGITS = 14


def rounding_errors(column: Array) -> Array:
    """For each value, half a unit of its last place, whether the column was rounded to digits or to decimals."""
    usable = np.isfinite(column) & (column != 0)
    sample = np.abs(column[usable][:_VALUES_JUDGED])
    if not len(sample):
        return np.zeros(len(column))
    written = [f"{value:.{_FULL_DIGITS - 1}e}".split("e") for value in sample.tolist()]
    digits = np.array([len(mantissa.replace(".", "").rstrip("0")) for mantissa, _ in written])
    last_place = min(
        min(int(exponent) - count + 1 for (_, exponent), count in zip(written, digits.tolist(), strict=True)), 0
    )
    size = np.floor(np.log10(np.abs(column), out=np.full(len(column), -np.inf), where=usable))
    return 0.5 * 10.0 ** np.maximum(size - digits.max() + 1, last_place)
