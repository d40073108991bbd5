"""The settings that widen a family: a concentration, a dispersion, degrees of freedom, a scale or a discrepancy.

Each comes from an option or a column, and is a number or the name of a parameter. Headers such as "df" and
"concentration" have other meanings too, so such a column is read only for a family that needs it.
"""

from typing import Any

import numpy as np

from bayescal.checks import listed
from bayescal.files.sheet import Percent
from bayescal.files.tables.column import CHOSEN, Column
from bayescal.files.tables.numerals import is_missing, is_numeral
from bayescal.files.tables.quantities import TargetRows
from bayescal.numerics.arrays import Array

_SETTINGS = {
    "normal": ("discrepancy",),
    "student-t": ("df", "scale"),
    "beta-binomial": ("concentration",),
    "dirichlet-multinomial": ("concentration",),
}
_HEADERS = {"df": ("df", "dof", "degreesoffreedom")}
# The family that an option makes of a plainer one.
_WIDENED = {
    ("normal", "df"): "student-t",
    ("binomial", "concentration"): "beta-binomial",
    ("multinomial", "concentration"): "dirichlet-multinomial",
    ("poisson", "dispersion"): "negative-binomial",
}
_EXAMPLES = {"df": 4, "concentration": 50}
# These are in the units of the values.
_IN_UNITS = ("scale", "discrepancy")


def widened(data: TargetRows, family: str) -> str:
    return next((_WIDENED[family, name] for name in data.options.settings if (family, name) in _WIDENED), family)


def claim_columns(data: TargetRows, family: str | None) -> None:
    """Keep the columns of the family's settings from being read as labels."""
    for name in _SETTINGS.get(family or "normal", ()):
        if column := _column(data, name):
            column.roles = {"ignore": CHOSEN, name: CHOSEN}


def setting(data: TargetRows, name: str, observed: Array, needed: bool = True) -> Any:
    """A number, a value for each row, or a parameter's name. None if it is neither given nor `needed`."""
    options, column = data.options, _column(data, name)
    if name in options.settings:
        options.settings_used.add(name)
        given = options.settings[name]
        return given * np.abs(observed) if isinstance(given, Percent) else given
    entries = [column(row) for row in data.rows if not is_missing(column(row))] if column else []
    if not column or not entries:
        if not needed:
            return None
        raise data.sheet.error(
            data.header.row,
            f"this family needs its {name}. Add a column {name!r}, or give a number, as in "
            f"{options.suggest(**{name: _EXAMPLES[name]})}. To calibrate it, name a parameter that has a prior, as in "
            f"{options.suggest(**{name: name})}.",
        )
    if not all(map(is_numeral, entries)):
        if len(set(entries)) > 1:
            raise data.sheet.error(
                data.header.row,
                f"{column.title!r} has {listed(dict.fromkeys(entries))}. Give numbers, or one parameter's name.",
            )
        return str(entries[0])
    role = "value" if data.has("value") else "count"
    values = data.column_on_scale_of(column, role) if name in _IN_UNITS else data.numbers_in(column)
    data.refuse(np.isnan(values) & ~np.isnan(observed), f"{column.title!r} is missing. Fill it in.")
    return values


def _column(data: TargetRows, name: str) -> Column | None:
    free = (column for column in data.header.columns if not column.roles or name in column.roles)
    return next((column for column in free if column.key in _HEADERS.get(name, (name,))), None)
