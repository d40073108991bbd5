"""Formatting of numbers, lists and priors for messages and tables."""

import math
from collections.abc import Sequence
from typing import Any

from bayescal.priors.descriptions import PriorSummary


def number(value: float, digits: int = 3) -> str:
    """With that many significant digits, but never an exponent for an everyday size."""
    if math.isnan(value):
        return ""
    if 10**digits - 0.5 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def to_precision(values: Sequence[float], width: float) -> list[str]:
    """Values as text, all rounded to the decimal place of the second significant digit of `width`."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    if not (0 < width < math.inf and largest):
        return [number(value, 4) for value in values]
    size = math.floor(math.log10(largest))
    digits = min(max(size - math.floor(math.log10(width)) + 1, 2), 14)
    form = f",.{max(digits - size, 0)}f" if -4 <= size < 7 else f".{digits}e"
    return ["" if math.isnan(value) else format(value, "z" + form) for value in values]


def estimate_and_interval(row: Any) -> tuple[str, str]:
    """From a row of the summary table. The interval is empty where there is none."""
    values = [row.estimate, row.lower, row.upper]
    if all(value % 1 == 0 and abs(value) < 1e7 for value in values):
        estimate, lower, upper = (f"{value:z,.0f}" for value in values)
    else:
        estimate, lower, upper = to_precision(values, row.upper - row.lower)
    return estimate, f"{lower} to {upper}" if lower else ""


def percent(share: float) -> str:
    if math.isnan(share):
        return ""
    return ">99%" if 0.995 <= share < 1 else f"{share:z.0%}"


def seconds(value: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if value >= 2 * length:
            return f"{number(value / length, 2)} {unit}"
    return f"{number(value, 2)} s"


def joined(items: Sequence[str], limit: int = 8) -> str:
    """Such as "a, b and c"."""
    shown = [*items[:limit], f"{len(items) - limit} more"] if len(items) > limit + 1 else list(items)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(count: int, noun: str) -> str:
    """Such as "1 run" or "2,000 runs"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: object) -> str:
    """A user's text without control characters, which a terminal would obey and an SVG file cannot hold."""
    return "".join(character if character.isprintable() else " " for character in str(text))


def storable(text: str) -> str:
    """Text that UTF-8 and netCDF can hold. A file name or a program's output may bring NUL or undecodable bytes."""
    return text.replace("\0", "").encode(errors="replace").decode()


def weights_in_words(weights: Any) -> str:
    least, most = number(float(min(weights)), 6), number(float(max(weights)), 6)
    subject = f"A weight of {least} multiplies" if least == most else f"Weights from {least} to {most} multiply"
    return f"{subject} its log-likelihood."


def prior_figures(prior: PriorSummary) -> tuple[str, str]:
    """A prior's mean and its 95% range, with as many digits as it takes to tell them apart. Empty for a fixed value."""
    if math.isnan(prior.low):
        return "", ""
    values = (prior.mean, prior.low, prior.high)
    spellings = ([number(value, digits) for value in values] for digits in range(3, 16))
    mean, low, high = next((texts for texts in spellings if len(set(texts)) == len(set(values))), map(str, values))
    return mean if math.isfinite(prior.mean) else "undefined", f"{low} to {high}"
