"""What an Excel number format says about its cell's number.

A format never changes the stored number. It matters only where it shows a unit or a bound beside it.
"""

import operator
import re
from functools import lru_cache

import numpy as np

from bayescal.files.sheet import Cell, Percent

# Quoted text, an escaped character, padding (_x and *x), a bracket, or any one character.
_TOKEN = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]|(?i:general)|.', re.DOTALL)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) *([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}


def formatted(value: float, number_format: str) -> Cell:
    """The cell that a number stands for under its format."""
    sections = _sections(number_format)
    tokens = _section_for(value, sections)
    if not _digit_positions(tokens):
        # This number is shown as a dash or a word, so the format's other parts tell its unit.
        tokens = next((each for each in sections if _digit_positions(each)), ())
    digits = _digit_positions(tokens)
    if not digits:
        return value
    before, after = _literal(tokens[: digits[0]]), _literal(tokens[digits[-1] + 1 :])
    if before[:1] in ("<", ">", "≤", "≥") and not any(_CONDITION.fullmatch(token) for token in tokens):
        return f"{before}{value:.15g}{after}"
    if "%" in tokens:
        return Percent(value)
    # A sign that is mere text does not scale the number: the cell that shows 12.5% holds 12.5.
    sign = next((sign for sign in "%‰" if after.strip("()") == sign or before == sign), None)
    # The exponent keeps 1.234 from being taken for thousands.
    return np.format_float_scientific(value, trim="0") + sign if sign else value


@lru_cache(maxsize=256)
def _sections(number_format: str) -> tuple[tuple[str, ...], ...]:
    """The parts for positive numbers, negative numbers and zero. A fourth is for text."""
    sections: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format):
        if token == ";":
            sections.append([])
        else:
            sections[-1].append(token)
    return tuple(map(tuple, sections[:3]))


def _section_for(value: float, sections: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
    usual = (value > 0 or (value == 0 and len(sections) < 3), value < 0)
    for section, applies in zip(sections[:-1], usual, strict=False):
        if condition := next(filter(None, map(_CONDITION.fullmatch, section)), None):
            applies = _COMPARISONS[condition[1]](value, float(condition[2]))
        if applies:
            return section
    return sections[-1]


def _digit_positions(tokens: tuple[str, ...]) -> list[int]:
    return [at for at, token in enumerate(tokens) if token.lower() in ("0", "#", "?", "general")]


def _literal(tokens: tuple[str, ...]) -> str:
    """The text that these tokens show. A bracket shows none, unless it holds a currency's sign."""
    shown = (re.sub(r'^[_*].$|^\[\$([^-\]]*).*|^\[.*|^\\|"', r"\1", token) for token in tokens)
    return "".join(shown).strip()
