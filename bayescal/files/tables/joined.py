"""Columns that hold several numbers in a cell, as papers print them: "0.42 (0.35 to 0.49)" or "12/200"."""

import re
from dataclasses import replace

from bayescal.files.sheet import Row
from bayescal.files.tables.header import Column
from bayescal.files.tables.vocabulary import roles_of

_NUMBER = r"([-−]?[\d.·]+(?:,\d+)*(?:\.\d+)?(?:[eE][-+]?\d+)? ?%?)"
_RANGE = rf"{_NUMBER} ?(?:to|[-–—;]|, ) ?{_NUMBER}"
# A bare comma can part the ends only if each has a decimal point.
_TIGHT_RANGE = r"(-?\d*\.\d+%?),(-?\d*\.\d+%?)"
_INTERVAL = r"(\d\d ?%[ _]?|\b)(ci|cri|ui|(confidence|credible|uncertainty)[ _]interval)(\b|\d\d)"
# The header's pattern, the cells' patterns, and the roles of their numbers.
_FORMS = (
    (_INTERVAL, [rf"{_NUMBER} ?[(\[]{ends}[)\]]" for ends in (_RANGE, _TIGHT_RANGE)], ("value", "lower", "upper")),
    (_INTERVAL, [rf"[(\[]?{ends}[)\]]?" for ends in (_TIGHT_RANGE, _RANGE)], ("lower", "upper")),
    (r"(\(|±|\+/-) ?(s\.?e\.?m?|standard error)\)?$", [rf"{_NUMBER} ?(?:\(|±|\+/-) ?{_NUMBER}\)?"], ("value", "se")),
    (r"^(n|events|cases|count) ?/ ?(n|total)$", [rf"{_NUMBER} ?/ ?{_NUMBER}"], ("count", "n")),
)


def is_joined(title: str) -> bool:
    return any(re.search(header, title, re.IGNORECASE) for header, _, _ in _FORMS)


def split_joined(columns: list[Column], rows: list[Row]) -> list[Column]:
    """The same columns, with one for each number of a joined column."""
    return [part for column in columns for part in _parts(column, rows)]


def _parts(column: Column, rows: list[Row]) -> list[Column]:
    if "ignore" in column.roles or roles_of(column.title).keys() & {"lower", "upper"}:
        return [column]
    for header, patterns, roles in _FORMS:
        if re.search(header, column.title, re.IGNORECASE):
            for pattern in map(re.compile, patterns):
                if any(pattern.fullmatch(str(column(row))[:200]) for row in rows):
                    return [replace(column, roles={role: 0}, part=(pattern, at)) for at, role in enumerate(roles, 1)]
    return [column]
