"""Priors from a table with a row for each parameter."""

import math
import os
import re
import warnings
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayescal import priors
from bayescal.checks import listed, variable_name
from bayescal.errors import CalibrationWarning, InputError
from bayescal.files.formats.sheets import read_sheets
from bayescal.files.prior_families import (
    BOUNDS,
    FORMS,
    build_prior,
    family_named,
    known_family,
    standard_arguments,
)
from bayescal.files.prior_layout import (
    HEADER_WITHIN,
    ROLE_OF,
    TEXT_HEADERS,
    find_prior_table,
    header_key,
    prior_header_score,
    refuse_stray_numbers,
    transposed,
)
from bayescal.files.sheet import Row, as_text, shown, spelling_key
from bayescal.files.tables.column import Column
from bayescal.files.tables.header import Table
from bayescal.files.tables.numerals import is_missing, is_numeral, possible_values
from bayescal.files.tables.quantities import NumberReader

# Columns of text that never hold the parameters' names.
_REMARKS = re.compile(r"ref(erence)?s?|sources?|notes?|comments?|units?")
# Columns that say nothing of a prior. imabc's prior_sd is one that it works out from its own draws.
_HARMLESS = re.compile(
    rf"|x|id|no|row|index|unnamed0|priorsd|year|{_REMARKS.pattern}|label|description"
    r"|(start|init|true|base|default|best|point|estimate).*"
)
# Cells that would change a prior's meaning, if their column were read.
_SWITCH = re.compile(r"(?i)true|false|yes|no|log|log10|ln|logit|int|integer")
_NOTE = re.compile(r"(?i)[#*†]|//|(notes?|sources?|abbreviations?)\b.*[: ]")
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum")
_CALL = re.compile(r"([^()]+)\(([^()]*)\)")
# Two descriptions of one prior agree if they differ by less than this many of its sds, as rounding may make them.
_AGREEMENT = 0.15
# Bounds that cut a share in this range from each tail are more likely a 95% interval. Two sds cut 2.28%.
_LIKE_AN_INTERVAL = (0.0235, 0.0265)


def read_priors(path: str | os.PathLike[str]) -> dict[Any, Any]:
    r"""Read priors from a CSV, TSV, xlsx, RData or rds file, as `Problem` takes them.

    The table has a row for each parameter. With the columns `name`, `lower` and `upper`, the priors are uniform.
    A `family` column names other laws, whose arguments stand in columns with R's names, such as `meanlog` and `sdlog`.
    `lower` and `upper` then cut the law off.

    Args:
        path: The file. Of several sheets or data frames, the one named "priors" is read, or else all that hold priors.

    Returns:
        A dict from each parameter's name to its prior.

    Raises:
        InputError: With the file, the row and the cause, if the file is wrong or ambiguous.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("priors.csv").write_text("name,lower,upper\nrisk,0.02,0.4\n", encoding="utf-8")
        >>> bc.read_priors("priors.csv")
        {'risk': (0.02, 0.4)}
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r:.80}. Give the path of a file.")
    sheets = [sheet for sheet in read_sheets(Path(path).expanduser(), prior_header_score, "priors") if sheet.rows]
    sheets = [sheet for sheet in sheets if spelling_key(sheet.name or "") == "priors"] or sheets
    tables = [table for sheet in sheets if (table := find_prior_table(sheet) or find_prior_table(transposed(sheet)))]
    if not tables:
        widest = max(sheets[0].rows[:HEADER_WITHIN], key=lambda row: len(row.filled)) if sheets else None
        seen = f" Row {widest.number} has {listed(widest.filled, 12):.300}." if widest else ""
        raise InputError(
            f"{path} has no header of a table of priors.{seen} Put 'name', 'lower' and 'upper' above the numbers; "
            "or 'name', 'family' and the family's arguments, such as 'mean' and 'sd'."
        )
    read: dict[Any, Any] = {}
    places: dict[str, str] = {}
    for table in tables:
        read |= _PriorTable(table).read(places)
    if len(tables) > 1:
        names = listed(table.sheet.name for table in tables)
        tables[0].sheet.remarks.append(f"{path}: the tables {names} were all read. To read one, name it 'priors'.")
    for remark in dict.fromkeys(remark for table in tables for remark in table.sheet.remarks):
        warnings.warn(f"prior-file: {remark}", CalibrationWarning, stacklevel=2)
    return read


class _PriorTable:
    def __init__(self, table: Table) -> None:
        self._sheet, self._top, self._columns = table.sheet, table.header.row, table.header.columns
        self._by_role: dict[str, Column] = {}
        for column in (column for column in self._columns if column.roles):
            other = self._by_role.setdefault(role := ROLE_OF[header_key(column.title)], column)
            if other is not column:
                raise self._error(f"the columns {other.title!r} and {column.title!r} are both the {role}. Keep one.")
        rows = [row for row in table.rows if not as_text(row.filled[0]).startswith("#")]
        self._family, self._group = self._text_column("family", rows), self._text_column("group", rows)
        self._name = self._text_column("name", rows) or self._unheaded_names(rows)
        self._rows = [row for row in rows if not self._is_note(row)]
        if not self._rows:
            raise self._error("the header has no priors below it. Add a row for each parameter.")
        for row in table.above:
            if all(is_numeral(column(row)) for column in self._by_role.values()) and self._by_role:
                raise self._sheet.error(row, "these numbers stand above the header. Move the header to the top.")
        refuse_stray_numbers(self._sheet, self._top, self._rows)
        self._numbers = NumberReader(replace(table, rows=self._rows))
        self._drop_total()
        self._remark_on_unread()

    def _error(self, cause: str) -> InputError:
        return self._sheet.error(self._top, cause)

    def _text_column(self, role: str, rows: list[Row]) -> Column | None:
        keys = TEXT_HEADERS[role].split()
        found = [column for column in self._columns if header_key(column.title) in keys]
        if role == "family":
            # "type" may as well say "cost" or "probability".
            families = [each for each in found if any(known_family(as_text(each(row)).split("(")[0]) for row in rows)]
            found = families or [column for column in found if header_key(column.title) != "type"]
        if role == "name":
            # Of "name" and "parameter", one is often a description.
            found = [each for each in found if not any(" " in as_text(each(row)) for row in rows[:3])] or found
        found.sort(key=lambda column: keys.index(header_key(column.title)))
        if len(found) > 1 and header_key(found[0].title) == header_key(found[1].title):
            raise self._error(f"there are two columns {found[0].title!r}. Keep one, and one table to a sheet.")
        return found[0] if found else None

    def _unheaded_names(self, rows: list[Row]) -> Column:
        """Row names, as R and pandas write them, or the only other column of text."""
        others = [column for column in self._columns if not column.roles and column not in (self._family, self._group)]
        others = [column for column in others if not _REMARKS.fullmatch(header_key(column.title))]
        texts = [column for column in others if any(column(row) != "" and not is_numeral(column(row)) for row in rows)]
        unheaded = [column for column in texts if header_key(column.title) in ("", "x", "unnamed0", "id")]
        if len(unheaded or texts) != 1:
            raise self._error("no column is known to hold the parameters' names. Give that column the header 'name'.")
        return (unheaded or texts)[0]

    def _is_note(self, row: Row) -> bool:
        """A heading or a footnote. A lone word may be a parameter whose numbers were forgotten, and is not one."""
        cells = [column(row) for column in (*self._by_role.values(), self._family) if column]
        first = as_text(row.filled[0])
        if any(is_numeral(cell) or known_family(as_text(cell).split("(")[0]) for cell in cells):
            return False
        if _NOTE.match(first) or not any(re.search(r"\w", as_text(cell)) for cell in row.cells):
            return True
        if " " in first and all(cell in ("", first) for cell in cells):
            self._sheet.remark(row, f"{shown(first)} has no numbers, so it was taken for a note and left out.")
            return True
        return False

    def _drop_total(self) -> None:
        """A spreadsheet's last row may add up the others. A parameter that is named "total" does not."""
        *others, last = self._rows
        if len(others) > 1 and _TOTAL.fullmatch(as_text(self._name(last))):
            cells = np.array([[self._numbers.read(each, row) for each in self._by_role.values()] for row in self._rows])
            if np.isclose(np.nansum(cells[:-1], axis=0), np.nan_to_num(cells[-1]), rtol=1e-3).all():
                self._sheet.remark(last, "this row adds up the others, so it was left out.")
                self._rows = others

    def _remark_on_unread(self) -> None:
        for column in self._columns:
            used = column.roles or column in (self._name, self._family, self._group)
            cells = [column(row) for row in self._rows]
            if used or (_HARMLESS.fullmatch(header_key(column.title)) and (column.title or not column.position)):
                continue
            if any(is_numeral(cell) or _SWITCH.fullmatch(as_text(cell)) for cell in cells):
                self._sheet.remark(
                    self._top,
                    f"the column {column.title!r} was not read. If it bears on the priors, say so with a family and "
                    "R's names for its arguments; if not, delete it.",
                )

    def read(self, places: dict[str, str]) -> dict[Any, Any]:
        """`places` says where each name was met, in any table of the file."""
        read: dict[Any, Any] = {}
        shares: dict[str, dict[str, float]] = {}
        for row in self._rows:
            name, written = as_text(self._name(row)), self._family(row) if self._family else ""
            if not name or is_numeral(name) or name == "NA":
                raise self._sheet.error(row, f"the parameter's name is {name!r}. Write it in {self._name.title!r}.")
            if name in places:
                raise self._sheet.error(row, f"{name!r} has a prior already, at {places[name]}. Keep one.")
            places[name] = f"{self._sheet.place}, row {row.number}"
            given = {role: self._numbers.read(column, row) for role, column in self._by_role.items()}
            given = {role: value for role, value in given.items() if not math.isnan(value)}
            if row.hidden:
                self._sheet.remark(row, f"the hidden row of {name!r} was read too. Delete it to leave it out.")
            try:
                variable_name("parameter", name)
                if known_family(as_text(written)) == "dirichlet":
                    shares.setdefault(self._group_of(row), {})[name] = _alpha(given)
                else:
                    read[name] = self._prior(row, "" if is_missing(written) else as_text(written), given)
            except InputError as error:
                raise self._sheet.error(row, f"{name}: {error}") from None
        for group, alpha in shares.items():
            if len(alpha) < 2:
                raise self._error(f"the group {group!r} has only the share {listed(alpha)}. Give a row to each share.")
            read[tuple(alpha)] = priors.dirichlet(alpha)
        return read

    def _group_of(self, row: Row) -> str:
        if self._group is None or is_missing(self._group(row)):
            raise InputError("it is a Dirichlet share. Name the shares that sum to 1 alike, in a column 'group'.")
        return as_text(self._group(row))

    def _prior(self, row: Row, written: str, given: dict[str, Any]) -> Any:
        if call := _CALL.fullmatch(written):
            written, given = call[1], _with_call_arguments(call[2], given)
        if given.keys() & {"lower95", "upper95"}:
            if not given.keys() >= {"lower95", "upper95"}:
                raise InputError("its 95% interval has only one end. Give both.")
            given["interval"] = (given.pop("lower95"), given.pop("upper95"))
        written = written or _implied_family(given)
        family, arguments = family_named(written), standard_arguments(written, given)
        if family not in FORMS:
            raise InputError(f"a {family} prior does not fit in a row. Give it in the study file, or in Python.")
        if family == "fixed":
            return _fixed_value(arguments)
        # A base-case value often stands beside a prior.
        if "value" in arguments and "sd" in arguments:
            arguments.setdefault("mean", arguments["value"])
        base_case = arguments.pop("value", math.nan)
        spare = _take_spare(arguments, family)
        prior = build_prior(family, arguments)
        _require_agreement(prior, family, spare)
        if base_case < arguments.get("lower", -math.inf) or base_case > arguments.get("upper", math.inf):
            self._sheet.remark(row, f"the value {base_case:g} lies outside the prior's range. Check both.")
        if "lower" in FORMS[family][0] and (unused := [key for key in ("sd", "interval") if key in spare]):
            self._sheet.remark(
                row, f"a {family} prior has no use for its {listed(unused)}. If that describes it, name another family."
            )
        if family in ("normal", "lognormal", "gamma", "beta") and given.keys() >= {*BOUNDS}:
            whole = build_prior(family, {key: value for key, value in arguments.items() if key not in BOUNDS})
            tails = whole.cdf(given["lower"]), whole.sf(given["upper"])
            if _LIKE_AN_INTERVAL[0] < min(tails) <= max(tails) < _LIKE_AN_INTERVAL[1]:
                self._sheet.remark(
                    row,
                    "the prior was cut off at lower and upper, which look like its 95% interval. If they are, "
                    "name those columns 'lower95' and 'upper95'; if they are bounds, 'min' and 'max'.",
                )
        return prior


def _with_call_arguments(text: str, given: dict[str, Any]) -> dict[str, Any]:
    """From a cell such as "beta(2, 8)" or "gamma(shape = 2, rate = 4)"."""
    arguments = dict(given)
    for at, part in enumerate(text.split(";" if ";" in text else ",")):
        title, _, figure = part.rpartition("=")
        values = possible_values(figure.strip())
        role = ROLE_OF.get(header_key(title), title.strip()) if title else f"p{at + 1}"
        if "." not in values or arguments.setdefault(role, values["."]) != values["."]:
            raise InputError(f"the argument {part.strip()!r} is unclear. Give each number a column of its own.")
    return arguments


def _implied_family(given: Collection[str]) -> str:
    if not given:
        raise InputError("it has no numbers. Give lower and upper, or a value to hold it fixed.")
    if spare := set(given) - {*BOUNDS, "min", "max", "value", "mean"}:
        raise InputError(f"it has {listed(sorted(spare))}, but no family. Name its law in a column 'family'.")
    if set(given) == {"mean"}:
        raise InputError("it has only a mean. Give a family and an sd, or a 'value' to hold it fixed.")
    return "fixed" if set(given) == {"value"} else "uniform"


def _fixed_value(arguments: dict[str, Any]) -> float:
    values = [arguments[key] for key in ("value", "mean") if key in arguments][:1]
    values = values or [arguments[key] for key in BOUNDS if key in arguments]
    if len(set(values)) != 1:
        raise InputError("it is fixed, but has no one value. Give it in a column 'value'.")
    return float(build_prior("fixed", {"value": values[0]}))


def _alpha(given: dict[str, float]) -> float:
    values = {given[key] for key in ("alpha", "shape", "shape1", "p1") if key in given}
    if len(values) != 1 or not 0 < min(values) < math.inf:
        raise InputError("a Dirichlet share needs one number above 0. Give it in a column 'alpha'.")
    if any(given.get(key, end) != end for key, end in (("lower", 0), ("min", 0), ("upper", 1), ("max", 1))):
        raise InputError("a Dirichlet share cannot be cut off. Leave its bounds empty, and use a constraint.")
    return values.pop()


def _take_spare(arguments: dict[str, Any], family: str) -> dict[str, Any]:
    """Remove the figures that describe a prior again, as a mean and an sd do beside a beta's shapes."""
    complete = [form for form in FORMS[family] if arguments.keys() >= set(form)]
    if not complete:
        return {}
    # R's own arguments are the most exact, and an interval is the least.
    form = min(complete, key=lambda form: ("interval" in form, "mean" in form))
    return {key: arguments.pop(key) for key in ("mean", "sd", "interval") if key in arguments and key not in form}


def _require_agreement(prior: Any, family: str, spare: dict[str, Any]) -> None:
    # Beside a range, a mean is the base case.
    if "lower" in FORMS[family][0] or not spare:
        return
    found = {"mean": [prior.mean()], "sd": [prior.std()], "interval": prior.ppf([0.025, 0.975])}
    for key, given in spare.items():
        pairs = zip(found[key], given if key == "interval" else [given], strict=True)
        # Papers give mean ± 1.96 sd as the interval of a skewed law too.
        if any(abs(own - other) > _AGREEMENT * prior.std() * (4 if key == "interval" else 1) for own, other in pairs):
            raise InputError(
                f"its {key} is {given}, but {prior.as_written} has {' to '.join(f'{own:.4g}' for own in found[key])}. "
                "Mend or delete one of them."
            )
