"""Excel workbooks."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from bayescal.errors import InputError
from bayescal.files.formats.limits import SMALL, CellCount, Limit, require_size
from bayescal.files.formats.number_format import formatted
from bayescal.files.sheet import Cell, Row, Sheet, tidy

# Excel's own limit.
_LAST_ROW = 2**20
_MERGED_RANGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row(?=[^<>]* hidden="(?:1|true)")[^<>]* r="(\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


def read_workbook(place: str, content: bytes, wanted: str | None = None, limit: Limit = SMALL) -> list[Sheet]:
    """The sheet named `wanted` if there is one, and otherwise all that are not hidden."""
    try:
        _require_workbook(place, content, limit)
        with warnings.catch_warnings():
            # openpyxl warns of each style and extension that it would not write back.
            warnings.simplefilter("ignore")
            count = CellCount(place, limit)
            pages = _open(content, results=True).worksheets
            named = [page for page in pages if tidy(page.title) == wanted]
            pages = named or [page for page in pages if page.sheet_state == "visible"]
            return [_sheet(place, content, page, count) for page in pages]
    except InputError:
        raise
    except Exception as error:
        # A damaged workbook can fail anywhere in zipfile, the XML parser or openpyxl.
        raise InputError(f"{place} is a damaged workbook ({error!r:.100}). Open it and save it again.") from None


def _require_workbook(place: str, content: bytes, limit: Limit) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never unpacks more than the size that a member declares.
        require_size(place, sum(member.file_size for member in archive.infolist()), "unpacks to", limit)
        if not any(re.fullmatch(r"xl/workbook\d*\.xml", name) for name in archive.namelist()):
            raise InputError(f"{place} is a zip, ods, xlsb or Numbers file, not a workbook. Save it as xlsx or CSV.")


def _open(content: bytes, results: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results, keep_links=False)


def _sheet(place: str, content: bytes, page: Any, count: CellCount) -> Sheet:
    # In its streaming mode, openpyxl tells of neither formulas nor merged cells, and is slow to reach the limit.
    with page._get_source() as source:
        xml = source.read()
    CellCount(place, count.limit).add(xml.count(b"<c ") + xml.count(b"<c>"))
    # The size that a sheet declares is often wrong, and rows beyond it would be lost.
    page.reset_dimensions()
    rows: dict[int, Row] = {}
    without_result = set()
    for number, cells in enumerate(page.iter_rows(), 1):
        if number > _LAST_ROW:
            raise InputError(f"{place} is a damaged workbook: it has more rows than a sheet can. Save it again.")
        if cells:
            count.add(len(cells))
            rows[number] = Row(number, [_cell(cell) for cell in cells])
            without_result |= {
                (number, at) for at, cell in enumerate(cells) if cell.value is None and cell.data_type == "n"
            }
    if without_result and _FORMULA.search(xml):
        _mark_formulas(rows, without_result, _open(content, results=False)[page.title])
    for merged in _MERGED_RANGE.findall(xml):
        _fill_down(rows, merged.decode(), count)
    for number in rows.keys() & set(map(int, _HIDDEN_ROW.findall(xml))):
        rows[number].hidden = True
    return Sheet(f"{place}, sheet {page.title!r}", [row for row in rows.values() if row.filled], tidy(page.title))


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return tidy(str(value))
    return formatted(float(value), cell.number_format)


def _mark_formulas(rows: dict[int, Row], empty: set[tuple[int, int]], page: Any) -> None:
    """A formula that no spreadsheet has yet worked out must not pass for an empty cell."""
    page.reset_dimensions()
    for number, cells in enumerate(page.iter_rows(), 1):
        for at, cell in enumerate(cells):
            if cell.data_type == "f" and (number, at) in empty:
                rows[number].cells[at] = cell.value if isinstance(cell.value, str) else "=..."


def _fill_down(rows: dict[int, Row], merged: str, count: CellCount) -> None:
    """A cell that is merged over several rows belongs to each of them."""
    from openpyxl.utils import range_boundaries

    left, top, _, bottom = range_boundaries(merged)
    count.add(bottom - top)
    for number in range(top + 1, bottom + 1):
        if top in rows and number in rows and rows[number].filled:
            cells = rows[number].cells
            cells += [""] * (left - len(cells))
            cells[left - 1] = rows[top][left - 1]
            rows[number].merged |= {left - 1}
