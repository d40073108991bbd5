"""Targets from a file.

`formats` turns the file into sheets of cells. `tables` finds the table on each sheet, splits its rows by
target, and builds each target from its columns.
"""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayescal.checks import listed, spelling_hint, variable_name
from bayescal.errors import CalibrationWarning, InputError
from bayescal.files.formats.sheets import read_sheets
from bayescal.files.sheet import Row, Sheet, tidy
from bayescal.files.tables.dispersion import claim_columns
from bayescal.files.tables.families import build_target
from bayescal.files.tables.header import Table
from bayescal.files.tables.labels import label_columns, read_index, rows_by_target
from bayescal.files.tables.layout import find_table, row_score
from bayescal.files.tables.numerals import is_missing, is_numeral
from bayescal.files.tables.options import Options, family_named
from bayescal.files.tables.overlap import check_overlap, check_overlap_of_targets
from bayescal.files.tables.quantities import NumberReader, TargetRows
from bayescal.files.tables.reshape import side_by_side, upright, with_statistics_as_columns
from bayescal.files.tables.selection import select
from bayescal.targets.base import Target
from bayescal.targets.interval import Interval


def read_targets(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    family: str | None = None,
    columns: Mapping[str, Any] | None = None,
    sd: float | str | None = None,
    where: Mapping[str, Any] | None = None,
    discrepancy: float | str | None = None,
    df: float | str | None = None,
    scale: float | str | None = None,
    concentration: float | str | None = None,
    dispersion: float | str | None = None,
) -> dict[str, Target]:
    r"""Read targets from a CSV, TSV, xlsx, RData or rds file, as `Problem` takes them.

    A table has a value with a standard error or a 95% interval, or a count with an n or an exposure.
    A time, age or group column becomes the index. A `target` column, several sheets, or a list of data
    frames gives several targets.

    Args:
        path: The file. Its content, not its extension, tells its kind.
        name: The name of a lone target, which is otherwise the file's. Of several, the one to read.
        family: "normal", "lognormal", "binomial", "poisson", "negative-binomial", "multinomial",
            "interval", "student-t", "beta-binomial" or "dirichlet-multinomial", for every target. By default a
            `family` column says, or else the other columns do.
        columns: Headers that are not recognised, by role: `{"value": "Share", "index": ["Town", "Age"]}`.
        sd: The standard error of values that have none: a number such as `0.02`, or a share of each value
            such as `"10%"`.
        where: The rows to read, by header: `{"country": "Aland", "year": [2001, 2002]}`.
        discrepancy: For normal targets, an sd for the model's own error: a number, a share of each value such as
            `"10%"`, or the name of a parameter.
        df: Makes normal targets Student t, with these degrees of freedom: a number, or the name of a parameter.
        scale: For Student t targets, in the forms of `discrepancy`. The default is the standard errors.
        concentration: Makes binomial targets beta-binomial, and multinomial ones Dirichlet-multinomial: a number,
            or the name of a parameter.
        dispersion: Makes Poisson targets negative binomial: a number, or the name of a parameter.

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
    options = Options(
        family,
        columns,
        sd,
        where,
        discrepancy=discrepancy,
        df=df,
        scale=scale,
        concentration=concentration,
        dispersion=dispersion,
    )
    targets = read_file(Path(path).expanduser(), name, options, strict=False)
    return targets if name is None else {name: next(iter(targets.values()))} if len(targets) == 1 else targets


def read_file(path: Path, wanted: str | None, options: Options, strict: bool) -> dict[str, Target]:
    """All of a file's targets, or the `wanted` one. Unless `strict`, a lone target may have any name."""
    sheets = [upright(sheet) for sheet in read_sheets(path, partial(row_score, choices=options.columns), wanted)]
    whole = _tables(path, sheets, options)
    tables = [part for table in whole for part in side_by_side(with_statistics_as_columns(table), wanted)]
    found: dict[str, TargetRows] = {}
    for name, data in _rows_of_targets(path, tables, options, wanted, several_sheets=len(whole) > 1):
        if name in found:
            raise InputError(
                f"{data.sheet.place} has a target {name!r}, and so has {found[name].sheet.place}. "
                f"Rename one, or read one sheet, as with {options.suggest(name=data.sheet.name)}."
            )
        found[name] = data
    if not found:
        raise InputError(f"{path} has no numbers in the chosen rows. Choose others.")
    titles = [title for table in tables for title in table.header.titles]
    for data in found.values():
        with suppress(InputError):
            claim_columns(data, options.full_family or _own_family(data))
    if wanted in found:
        found = {wanted: found[wanted]}
    elif wanted is not None and whole[0].sheet.name != wanted and (len(found) > 1 or (strict and wanted not in titles)):
        raise InputError(f"{path} has no target or table {wanted!r}. {spelling_hint(wanted, found)}")
    targets = {name: _target(data) for name, data in found.items()}
    for unused in sorted(options.settings.keys() - options.settings_used):
        families = listed(dict.fromkeys(target._family for target in targets.values()))
        raise InputError(f"{path} has no target that takes a {unused}: it has {families}. Drop it, or name the family.")
    check_overlap_of_targets({name: data for name, data in found.items() if not isinstance(targets[name], Interval)})
    remarks = [remark for sheet in sheets for remark in sheet.remarks]
    if options.sd is not None and not options.sd_was_used:
        remarks.append(f"{path}: sd was not used, since every row has a standard error, an interval or counts.")
    for remark in dict.fromkeys(remarks):
        warnings.warn(f"target-file: {remark}", CalibrationWarning, stacklevel=3)
    return targets


def _target(data: TargetRows) -> Target:
    family, labels = data.options.full_family or _own_family(data), label_columns(data)
    # With row numbers as its labels, a target's own refusals name the row.
    numbered = build_target(data, family, pd.Index([row.number for row in data.rows], name="row"))
    # Ranges only accept or reject, so they lose nothing by overlapping.
    if not isinstance(numbered, Interval):
        check_overlap(data, labels, numbered._present & (numbered.weight > 0))
    if hidden := [row for row in data.rows if row.hidden]:
        numbers = listed(row.number for row in hidden)
        data.sheet.remark(hidden[0], f"hidden rows were read too: {numbers}. To leave rows out, use where=.")
    return build_target(data, family, read_index(data, labels))


def _tables(path: Path, sheets: list[Sheet], options: Options) -> list[Table]:
    found = [find_table(sheet, options) for sheet in sheets]
    if not any(found):
        found = [find_table(sheet, options, any_header=True) for sheet in sheets]
    tables, others = [table for table in found if table], []
    for sheet, table in zip(sheets, found, strict=True):
        if not table and (any(sum(map(is_numeral, row.cells)) > 1 for row in sheet.rows) or sheet.keeps_name):
            others.append(sheet)
            sheet.remark(sheet.rows[0], "this table was left out, since no header names a value or a count.")
    if not tables:
        raise _no_table(path, others or [sheet for sheet in sheets if sheet.rows], options)
    options.columns.require_used(str(path), [title for table in tables for title in table.header.titles])
    return tables


def _no_table(path: Path, sheets: list[Sheet], options: Options) -> InputError:
    usual = {"interval": "'lower' and 'upper'", "binomial": "'count' and 'n'", None: "'value' and 'se'"}
    headers = usual.get(None if options.family in ("normal", "lognormal") else options.family, "'count'")
    if not sheets:
        return InputError(f"{path} holds no table. Save a data frame or a sheet with columns such as {headers}.")
    widest = max(sheets[0].rows[:20], key=lambda row: len(row.filled))
    return sheets[0].error(
        widest,
        f"no header has the target's numbers below it; this row has {listed(widest.filled, 12):.300}. "
        f"Put a row of headers such as {headers} above the numbers, or name yours with columns=.",
    )


def _rows_of_targets(
    path: Path, tables: list[Table], options: Options, wanted: str | None, several_sheets: bool
) -> Iterator[tuple[str, TargetRows]]:
    file_name = tidy(Path(path.stem).stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.stem)
    # Rows that are not chosen still show the decimal mark.
    numbers = {id(table.header): NumberReader(table) for table in tables}
    for table in select(str(path), tables, options):
        sheet = table.sheet
        own_name = sheet.name if several_sheets or sheet.keeps_name else file_name
        groups = rows_by_target(table)
        # A member of an R list is known by its name there, whatever its one target is called inside it.
        listed_alone = sheet.keeps_name and len(groups) == 1 and table.name is None and wanted not in groups
        for name, rows in groups.items():
            data = TargetRows(table, rows, numbers[id(table.header)])
            if table.name and not any(map(data.has, ("value", "count", "lower"))):
                sheet.remark(rows[0], f"{table.name!r} was left out, since it has no numbers in these rows.")
                continue
            parts = [part for part in (None if listed_alone else name, table.name) if part]
            yield _usable_name(sheet, rows[0], " ".join(parts) or own_name), data


def _usable_name(sheet: Sheet, row: Row, name: str | None) -> str:
    if name is None:
        raise InputError(f"{sheet.place} has no name. In R, name each table: list(survival = ..., prevalence = ...).")
    if "/" in name:
        written, name = name, tidy(name.replace("/", " per "))
        sheet.remark(row, f"the target {written!r} is named {name!r}, since a result cannot hold a slash in a name.")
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
                ignore = data.options.suggest(columns={"ignore": column.title})
                raise data.sheet.error(row, f"{error} To let the other columns decide, give {ignore}.") from None
            if found not in (None, family):
                raise data.sheet.error(
                    row,
                    f"the family is {family}, but {found} above. "
                    "Give each family a target of its own, in a 'target' column.",
                )
            found = family
    return found
