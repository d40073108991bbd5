"""Targets from a file.

`formats` turns the file into sheets of cells. `tables` finds the table on each sheet, splits its rows by
target, and builds each target from its columns.
"""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from bayescal.checks import listed, spelling_hint, variable_name
from bayescal.errors import CalibrationWarning, InputError
from bayescal.files.formats.limits import read_bytes, unpacked
from bayescal.files.formats.r_data import R_MAGIC, read_r_data
from bayescal.files.formats.text import read_delimited
from bayescal.files.formats.workbook import read_workbook
from bayescal.files.sheet import Row, Sheet, tidy
from bayescal.files.tables.families import build_target, family_named
from bayescal.files.tables.header import ColumnChoices, Table
from bayescal.files.tables.labels import read_index, refuse_totals, rows_by_target
from bayescal.files.tables.layout import find_table, row_score
from bayescal.files.tables.numerals import is_missing, is_numeral
from bayescal.files.tables.quantities import NumberReader, TargetRows
from bayescal.targets.base import Target


def read_targets(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    family: str | None = None,
    columns: Mapping[str, Any] | None = None,
) -> dict[str, Target]:
    r"""Read targets from a CSV, TSV, xlsx, RData or rds file, as `Problem` takes them.

    A table has a value with a standard error or a 95% interval, or a count with an n or an exposure.
    A time, age or group column becomes the index. A `target` column, several sheets, or a list of data
    frames gives several targets.

    Args:
        path: The file. Its content, not its extension, tells its kind.
        name: The name of a lone target, which is otherwise the file's. Of several, the one to read.
        family: "normal", "lognormal", "binomial", "poisson", "negative-binomial", "multinomial" or
            "interval", for every target. By default a `family` column says, or else the other columns do.
        columns: Headers that are not recognised, by role: `{"value": "Share", "index": ["Town", "Age"]}`.

    Returns:
        A dict from each target's name to the target.

    Raises:
        InputError: With the file, the row and the cause, if the file is wrong or ambiguous.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("survival.csv").write_text("year,value,se\n1,0.9,0.02\n2,0.8,0.03\n", encoding="utf-8")
        >>> targets = bc.read_targets("survival.csv")
        >>> targets["survival"].observed.tolist()
        [0.9, 0.8]
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r:.80}. Give the path of a file; for a DataFrame, use bayescal.targets.")
    name = None if name is None else variable_name("target", name)
    targets = read_file(Path(path), name, family, columns, strict=False)
    return targets if name is None else {name: next(iter(targets.values()))} if len(targets) == 1 else targets


def read_file(path: Path, wanted: str | None, family: str | None, columns: Any, strict: bool) -> dict[str, Target]:
    """All of a file's targets, or the `wanted` one. Unless `strict`, a lone target may have any name."""
    family = None if family is None else family_named(family)
    choices = ColumnChoices(columns)
    sheets = _read_sheets(path, partial(row_score, choices=choices))
    sheets = [sheet for sheet in sheets if wanted is not None and sheet.name == wanted] or sheets
    tables = _tables(path, sheets, choices)
    found: dict[str, TargetRows] = {}
    for name, data in _rows_of_targets(path, tables):
        if name in found:
            raise InputError(
                f"{data.sheet.place} has a target {name!r}, and so has {found[name].sheet.place}. Rename one."
            )
        found[name] = data
    if wanted in found:
        found = {wanted: found[wanted]}
    elif wanted is not None and (len(found) > 1 or (strict and tables[0].sheet.name != wanted)):
        raise InputError(f"{path} has no target or table {wanted!r}. {spelling_hint(wanted, found)}")
    targets = {name: build_target(data, family or _own_family(data), read_index(data)) for name, data in found.items()}
    for remark in dict.fromkeys(remark for sheet in sheets for remark in sheet.remarks):
        warnings.warn(f"target-file: {remark}", CalibrationWarning, stacklevel=3)
    return targets


def _read_sheets(path: Path, header_score: Callable[[Row], int]) -> list[Sheet]:
    """The file's sheets. Its kind is told from its content, since extensions are often wrong."""
    place = str(path)
    content = unpacked(place, read_bytes(path))
    if not content.strip():
        raise InputError(f"{place} is empty. Save or export it again.")
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(place, content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{place} is an old xls workbook, or has a password. Save it as xlsx without one, or as CSV.")
    if R_MAGIC.match(content):
        return read_r_data(place, content)
    if path.suffix.lower() in (".rdata", ".rda", ".rds") and b"\0" in content:
        raise InputError(f"{place} is not in R's format. Save it again with save() or saveRDS().")
    return [read_delimited(place, content, header_score)]


def _tables(path: Path, sheets: list[Sheet], choices: ColumnChoices) -> list[Table]:
    tables, others = [], []
    for sheet in sheets:
        if table := find_table(sheet, choices):
            tables.append(table)
        elif any(sum(map(is_numeral, row.cells)) > 1 for row in sheet.rows) or sheet.keeps_name:
            others.append(sheet)
            sheet.remark(sheet.rows[0], "this table was left out, since no header names a value or a count.")
    if not tables:
        raise _no_table(path, others or [sheet for sheet in sheets if sheet.rows])
    choices.require_used(str(path), [title for table in tables for title in table.header.titles])
    return tables


def _no_table(path: Path, sheets: list[Sheet]) -> InputError:
    if not sheets:
        return InputError(f"{path} holds no table. Save a data frame or a sheet with columns such as 'value' and 'se'.")
    widest = max(sheets[0].rows[:20], key=lambda row: len(row.filled))
    return sheets[0].error(
        widest,
        f"no header with numbers below it names a value or a count; this row has {listed(widest.filled, 12):.300}. "
        "Head the columns 'value' and 'se', or 'count' and 'n', or name them with columns={'value': ..., 'se': ...}.",
    )


def _rows_of_targets(path: Path, tables: list[Table]) -> Iterator[tuple[str, TargetRows]]:
    file_name = tidy(Path(path.stem).stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.stem)
    for table in tables:
        sheet, numbers = table.sheet, NumberReader(table)
        refuse_totals(table)
        own_name = sheet.name if len(tables) > 1 or sheet.keeps_name else file_name
        for name, rows in rows_by_target(table).items():
            yield _usable_name(sheet, rows[0], name or own_name), TargetRows(table, rows, numbers)


def _usable_name(sheet: Sheet, row: Row, name: str | None) -> str:
    if name is None:
        raise InputError(f"{sheet.place} has no name. In R, name each table: list(survival = ..., prevalence = ...).")
    try:
        return variable_name("target", name)
    except InputError as error:
        raise sheet.error(row, str(error)) from None


def _own_family(data: TargetRows) -> str | None:
    """What the target's `family` column says, in any of its rows."""
    column, found = data.header.find("family"), None
    for row in data.rows if column else ():
        if column and not is_missing(column(row)):
            try:
                family = family_named(column(row))
            except InputError as error:
                raise data.sheet.error(row, str(error)) from None
            if found not in (None, family):
                raise data.sheet.error(
                    row,
                    f"the family is {family}, but {found} above. "
                    "Give each family a target of its own, in a 'target' column.",
                )
            found = family
    return found
