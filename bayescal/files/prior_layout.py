"""Finding a table of priors, or of draws, on a sheet: its header, and the role of each column."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.files.formats.sheets import read_sheets
from bayescal.files.prior_families import (
    BOUNDS,
)
from bayescal.files.sheet import Cell, Row, Sheet, as_text, spelling_key
from bayescal.files.tables.column import Column
from bayescal.files.tables.header import Header, Table
from bayescal.files.tables.numerals import is_numeral
from bayescal.files.tables.options import Options
from bayescal.files.tables.quantities import NumberReader

# Headers by role, without case or punctuation. For the roles of text, an earlier one is preferred.
TEXT_HEADERS = {
    "name": "parametername paramname parname varname variablename namevar name names parameter parameters param params "
    "par pars parm parms variable var varid symbol",
    "family": "distbasename family distribution priordistribution dist distr distvar distname priorfamily prior "
    "densityfn quantilefn type",
    "group": "group set",
}
_NUMBER_HEADERS = {
    "lower": "lower lowerbound lowerlimit lowervalue lb vlb low lo lwr from priorlower",
    "upper": "upper upperbound upperlimit uppervalue ub vub high hi upr to priorupper",
    "min": "min minimum minvalue priormin",
    "max": "max maximum maxvalue priormax",
    "lower95": "lower95 lower95ci 95cilower 95lower cilower lowerci lci lcl 25% q025",
    "upper95": "upper95 upper95ci 95ciupper 95upper ciupper upperci uci ucl 975% q975",
    "sd": "sd se stdev std standarddeviation standarderror",
    "value": "value fixedvalue",
    "mode": "mode mostlikely",
    "p1": "p1 par1 param1 parameter1 arg1",
    "p2": "p2 par2 param2 parameter2 arg2",
    **{name: name for name in "mean meanlog sdlog shape shape1 shape2 rate scale size prob".split()},  # noqa: SIM905
    **{name: name for name in "alpha beta a b c mu sigma lambda".split()},  # noqa: SIM905
}
ROLE_OF = {key: role for role, keys in (TEXT_HEADERS | _NUMBER_HEADERS).items() for key in keys.split()}
# Titles stand above a header, but not this many rows of them.
HEADER_WITHIN = 50


def read_draws(path: Path, names: Sequence[str]) -> pd.DataFrame:
    """The columns `names` of a table with a row for each draw."""

    def named(row: Row) -> int:
        return 2 * len(set(names) & set(row.cells))

    tops = [(sheet, row) for sheet in read_sheets(path, named, "draws") for row in sheet.rows[:HEADER_WITHIN]]
    sheet, top = max(tops, key=lambda pair: named(pair[1]), default=(None, Row(0, [])))
    if sheet is None or any(top.cells.count(name) != 1 for name in names):
        raise InputError(f"{path} has the headers {listed(top.filled, 40)}. It needs {listed(names)}, once each.")
    rows = [row for row in sheet.rows if row.number > top.number]
    top = _past_row_names(sheet, top, rows)
    columns = [Column(top.cells.index(name), name, {"value": 0}) for name in names]
    refuse_stray_numbers(sheet, top, rows)
    numbers = NumberReader(Table(sheet, Header(sheet, top, columns, Options()), rows))
    return pd.DataFrame({column.title: [numbers.read(column, row) for row in rows] for column in columns})


def header_key(title: Cell) -> str:
    text = spelling_key(as_text(title)).replace("α", "alpha").replace("β", "beta")
    # A per cent sign is kept, since "lower (%)" is in other units than "lower".
    return re.sub(r"[^\w%]|_", "", re.sub(r"95 ?%", "95", text))


def prior_header_score(row: Row) -> int:
    """How many roles a row names, or 0 if they could not describe a prior."""
    roles = {ROLE_OF.get(header_key(cell)) for cell in row.cells[:100] if isinstance(cell, str) and len(cell) < 100} - {
        None
    }
    described = "family" in roles or any(roles & {*pair} for pair in (BOUNDS, ("min", "max"), ("value", "sd")))
    return len(roles) if described and len(roles) > 1 else 0


def transposed(sheet: Sheet) -> Sheet:
    """For a table with a column for each parameter, as R's rbind(lb, ub) makes."""
    rows = [row for row in sheet.rows[:HEADER_WITHIN] if len(row.filled) > 1]
    if rows:
        rows[0] = _past_row_names(sheet, rows[0], rows[1:])
    width = max((len(row.cells) for row in rows), default=0)
    turned = [Row(at + 1, [row[at] for row in rows]) for at in range(width)]
    return replace(sheet, place=f"{sheet.place}, read with its columns as rows", rows=turned, is_frame=True)


def find_prior_table(sheet: Sheet) -> Table | None:
    scores = [prior_header_score(row) for row in sheet.rows[: 1 if sheet.is_frame else HEADER_WITHIN]]
    if not any(scores):
        return None
    at = scores.index(max(scores))
    top = sheet.rows[at]
    # A long table may repeat its header.
    rows = [row for row in sheet.rows[at + 1 :] if row.filled not in ([], top.filled)]
    top = _past_row_names(sheet, top, rows)
    columns = [Column(position, as_text(title)) for position, title in enumerate(top.cells)]
    for column in columns:
        if ROLE_OF.get(header_key(column.title)) in _NUMBER_HEADERS:
            column.roles["value"] = 0
    return Table(sheet, Header(sheet, top, columns, Options()), rows, sheet.rows[:at])


def _past_row_names(sheet: Sheet, top: Row, rows: list[Row]) -> Row:
    """R's write.table leaves out the header of the row names."""
    full = [row for row in rows if len(row.cells) > 1]
    named = all(row.starts_with_quote or not is_numeral(row[0]) for row in full) or all(
        as_text(row[0]) == str(at + 1) for at, row in enumerate(full)
    )
    if not sheet.is_frame and full and named and all(len(row.cells) == len(top.cells) + 1 for row in full):
        has_name = ROLE_OF.get(header_key(top[0])) == "name"
        if all(row.cells[-1] != "" and not (has_name and is_numeral(row[1])) for row in full):
            return replace(top, cells=["", *top.cells])
    return top


def refuse_stray_numbers(sheet: Sheet, top: Row, rows: list[Row]) -> None:
    last = max(at for at, title in enumerate(top.cells) if title != "")
    for row in rows:
        if any(map(is_numeral, row.cells[last + 1 :])):
            raise sheet.error(
                row,
                f"it has more numbers than the header has columns: {row}. Give each column a header, and put quotes "
                "around a cell that holds the separator, as a decimal comma does.",
            )
