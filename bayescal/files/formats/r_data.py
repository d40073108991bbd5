"""R's .RData and .rds files. They are parsed as data, and nothing in them is run."""

import datetime
import math
import re
import warnings
import zoneinfo
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayescal.errors import InputError
from bayescal.files.formats.limits import SMALL, CellCount, Limit
from bayescal.files.formats.text import decode
from bayescal.files.sheet import Cell, Row, Sheet, tidy

R_MAGIC = re.compile(rb"RD[XAB][23]\r?\n|X\n\0|B\n[\0\2\3]|A\r?\n[23]\r?\n")
_VECTORS = ("LGL", "INT", "REAL", "STR")
# How an ASCII, a UTF-8 and a Latin-1 text begin, and what NA and NULL are.
_SMALL_OBJECTS = (b"\0\4\0\t", b"\0\0\x80\t", b"\0\0\x40\t", b"\0\0\0\t\xff\xff\xff\xff", b"\0\0\0\xfe")
# The parser takes about a minute over this many.
_MOST_SMALL_OBJECTS = 5_000_000
# The flag by which R marks a text as Latin-1.
_LATIN1 = 4
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# The kind of vector that each of R's compact forms (ALTREP) stands for.
_COMPACT_KINDS = {"compact_intseq": "INT", "compact_realseq": "REAL", "deferred_string": "STR"}
# Stands for a cell that is neither a number nor a text, so that its column is refused if it is used.
_UNREADABLE = "<an R object>"

# Each column's header and cells. Plain numbers stay an array, with NaN for NA, since a table of runs has millions.
_Columns = list[tuple[str, Any]]


class RTable(NamedTuple):
    """A table's columns, and a sheet that has all else but its rows."""

    sheet: Sheet
    columns: _Columns


def read_r_data(place: str, content: bytes) -> list[Sheet]:
    tables = read_r_tables(place, content)
    for sheet, columns in tables:
        if columns:
            by_row = zip(*(_as_list(cells) for _, cells in columns), strict=True)
            sheet.rows = [Row(0, [header for header, _ in columns])]
            sheet.rows += [Row(at, list(cells)) for at, cells in enumerate(by_row, 1)]
    return [table.sheet for table in tables]


def read_r_tables(place: str, content: bytes, limit: Limit = SMALL) -> list[RTable]:
    """Every data frame, matrix with column names, and list of columns, however deep in lists.

    This walks rdata's parse tree, because its converter keeps one of two columns of the same name, fails on a
    whole workspace for one object that it does not know, and expands a descending sequence wrongly.
    """
    from rdata.parser import parse_data

    # The parser is slow on many small objects, so they are counted before it starts.
    in_text = re.match(rb"(RDA.\r?\n)?A", content)
    small_objects = content.count(b"\n") // 3 if in_text else sum(map(content.count, _SMALL_OBJECTS))
    CellCount(place, limit._replace(cells=min(limit.cells, _MOST_SMALL_OBJECTS))).add(small_objects)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = parse_data(content, expand_altrep=False)
        root = _RObject(parsed.object, CellCount(place, limit), parsed.extra.encoding)
        objects = root.pairs(parsed.object) if content.startswith(b"RD") else {"": root}
        return [table for name, each in objects.items() for table in _sheets(place, name, name or None, each)]
    except InputError:
        raise
    except Exception as error:
        # rdata meets a damaged file with whichever exception comes first.
        raise InputError(
            f"{place} is damaged, or holds an R object that cannot be read ({error!r:.100}). "
            "Save the data frames alone, with saveRDS() or write.csv()."
        ) from None


class _RObject:
    """A node of the parse tree, seen alike whether R stored it in full or in a compact form."""

    def __init__(self, node: Any, count: CellCount, encoding: str | None) -> None:
        self.count, self._encoding = count, encoding
        self.attributes = self.pairs(node.value[2] if node.info.type.name == "ALTREP" else node.attributes)
        self._form = ""
        while node.info.type.name == "ALTREP" and not self._form:
            info, state, _ = node.value
            form = self._symbol(info.value[0])
            # A wrapper only notes that its vector is sorted.
            node, self._form = (state.value[0], "") if form.startswith("wrap_") else (state, form)
        self._node = node
        self.kind = _COMPACT_KINDS[self._form] if self._form else str(node.info.type.name)

    def pairs(self, node: Any) -> dict[str, "_RObject"]:
        """A pairlist by its tags: a workspace's objects, or an object's attributes."""
        pairs = {}
        while node is not None and node.info.type.name == "LIST":
            pairs[self._symbol(node.tag)], node = self._child(node.value[0]), node.value[1]
        return pairs

    @property
    def length(self) -> int:
        if self._form == "deferred_string":
            return self._child(self._node.value[0]).length
        return int(self._node.value[0]) if self._form else len(self._node.value)

    def members(self) -> list["_RObject"]:
        return [self._child(node) for node in self._node.value]

    def numbers(self) -> Any:
        """As floats, with NaN for NA."""
        # Counted first, since R stores 1:1e9 in a few bytes.
        self.count.add(self.length)
        if self._form:
            length, start, step = self._node.value
            return start + step * np.arange(int(length))
        values = self._node.value
        return values if self.kind == "REAL" else np.ma.filled(values.astype(float), np.nan)

    def texts(self) -> list[str]:
        if self.kind != "STR":
            return []
        if self._form:
            source, penalty = map(self._child, self._node.value)
            scipen = penalty.numbers()[0] if source.kind == "REAL" else math.inf
            return [_as_character(number, scipen) for number in source.numbers().tolist()]
        self.count.add(self.length)
        return [self._text(node) for node in self._node.value]

    def texts_of(self, attribute: str) -> list[str]:
        return self.attributes[attribute].texts() if attribute in self.attributes else []

    def _child(self, node: Any) -> "_RObject":
        return _RObject(node, self.count, self._encoding)

    def _symbol(self, node: Any) -> str:
        return self._text((node.referenced_object or node).value)

    def _text(self, node: Any) -> str:
        if node.value is None:
            return "NA"
        # R takes Latin-1 for its Windows superset. An unmarked text is in the encoding of the session that saved it.
        for encoding in ("cp1252", "latin-1") if node.info.gp & _LATIN1 else ("utf-8", self._encoding or "ascii"):
            try:
                return tidy(node.value.decode(encoding))
            except (UnicodeDecodeError, LookupError):
                continue
        return tidy(decode("A text in an R file", node.value)[0])


def _as_character(number: float, scipen: float) -> str:
    """As R writes a number: 15 digits, with an exponent where that is shorter by more than `scipen`."""
    if not math.isfinite(number):
        return "NA" if math.isnan(number) else "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}")
    fixed, scientific = np.format_float_positional(rounded, trim="-"), np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + scipen else scientific


def _sheets(place: str, path: str, name: str | None, item: _RObject, listed: bool = False) -> Iterator[RTable]:
    if columns := _table(item):
        if len({len(cells) for _, cells in columns}) > 1:
            raise ValueError("its columns differ in length")
        where = f"{place}, table {path!r}" if path else place
        yield RTable(Sheet(where, [], name, keeps_name=listed, is_frame=True), columns)
    elif item.kind == "VEC":
        names = item.texts_of("names") or [""] * item.length
        for at, (member, child) in enumerate(zip(names, item.members(), strict=True), 1):
            inner = f"{path}${member}".lstrip("$") if member else f"{path}[[{at}]]"
            yield from _sheets(place, inner, member or None, child, listed=bool(member))
    elif listed and item.kind in ("INT", "REAL"):
        # Numbers in a list of tables may be a target too, and must not vanish unseen.
        remark = f"{place}: {path} was left out, since it is not a table. If it is a target, make it a data frame."
        yield RTable(Sheet(place, [], remarks=[remark]), [])


def _table(item: _RObject) -> _Columns:
    """Each column's header and cells, or nothing for an object that is no table."""
    if _is_matrix(item) and "dimnames" in item.attributes:
        dimnames = item.attributes["dimnames"]
        row_names, headers = (each.texts() for each in dimnames.members())
        columns = list(zip(headers, _matrix_columns(item), strict=False))
        if "tsp" in item.attributes and columns:
            start, _, frequency = item.attributes["tsp"].numbers().tolist()
            return [("time", [start + at / frequency for at in range(len(columns[0][1]))]), *columns]
        title = (dimnames.texts_of("names") or [""])[0]
        return [(title, list(row_names)), *columns] if row_names and columns else columns
    if item.kind != "VEC" or "names" not in item.attributes:
        return []
    if "data.frame" in item.texts_of("class"):
        return _frame(item)
    members = item.members()
    if not all(member.kind in _VECTORS and len(_shape(member)) == 1 for member in members):
        return []
    # In a list such as list(value = c(...), se = 0.01), one number serves every row.
    height = max((member.length for member in members), default=0)
    if any(member.length not in (1, height) for member in members):
        return []
    item.count.add(height * sum(member.length == 1 for member in members))
    columns = [
        (header, _as_list(_cells(member)) * height if member.length == 1 else _cells(member))
        for header, member in zip(item.texts_of("names"), members, strict=True)
    ]
    return _with_element_names(columns, members, height)


def _with_element_names(columns: _Columns, members: list[_RObject], height: int) -> _Columns:
    """Named vectors label their rows, and are put in the order of the first."""
    names = [member.texts_of("names") if member.length == height > 1 else [] for member in members]
    labels = next((each for each in names if each and len(set(each)) == height), None)
    if labels is None:
        return columns
    ordered: _Columns = [("", list(labels))]
    for (header, cells), own in zip(columns, names, strict=True):
        by_name = dict(zip(own, _as_list(cells), strict=False)) if own else {}
        ordered.append((header, [by_name[label] for label in labels] if set(own) == set(labels) else cells))
    return ordered


def _frame(frame: _RObject) -> _Columns:
    row_names = frame.attributes.get("row.names")
    labels = _as_list(_cells(row_names)) if row_names else []
    members = list(zip(frame.texts_of("names"), frame.members(), strict=True))
    height = len(labels) or max((_shape(each)[0] for _, each in members if each.kind in _VECTORS), default=0)
    # R stores the row names 1 to n as NA and n.
    if row_names and row_names.kind != "STR" and labels[:1] == ["NA"]:
        height, labels = abs(int(labels[1])), []
    columns = [column for header, member in members for column in _frame_columns(header, member, height)]
    return [("", labels), *columns] if labels and columns else columns


def _frame_columns(header: str, item: _RObject, height: int) -> _Columns:
    """One column, or several for a matrix or a data frame inside a data frame, as `aggregate` makes."""
    if item.kind in _VECTORS and math.prod(_shape(item)[1:]) == 1:
        return [(header, _cells(item))]
    if (_is_matrix(item) or "data.frame" in item.texts_of("class")) and (inner := _table(item)):
        return [(f"{header}.{title}", cells) for title, cells in inner if title]
    item.count.add(height)
    if item.kind == "VEC" and item.length == height and "POSIXlt" not in item.texts_of("class"):
        single = [each if each.kind in _VECTORS and each.length == 1 else None for each in item.members()]
        return [(header, [_as_list(_cells(each))[0] if each else _UNREADABLE for each in single])]
    return [(header, [_UNREADABLE] * height)]


def _shape(item: _RObject) -> list[int]:
    return [int(size) for size in item.attributes["dim"].numbers()] if "dim" in item.attributes else [item.length]


def _is_matrix(item: _RObject) -> bool:
    return item.kind in _VECTORS and len(_shape(item)) == 2


def _matrix_columns(matrix: _RObject) -> Iterator[Any]:
    cells, (height, width) = _cells(matrix), _shape(matrix)
    return (cells[at * height : (at + 1) * height] for at in range(width))


def _as_list(cells: Any) -> list[Cell]:
    return cells if isinstance(cells, list) else ["NA" if each != each else each for each in cells.tolist()]


def _cells(item: _RObject) -> Any:
    if item.kind == "STR":
        return list(item.texts())
    classes, numbers = item.texts_of("class"), item.numbers()
    if "integer64" in classes:
        # A float would round a whole number above 2^53, so such a one is kept as text.
        wholes = numbers.view(np.int64).tolist()
        return ["NA" if each == -(2**63) else float(each) if abs(each) <= 2**53 else str(each) for each in wholes]
    if item.kind != "LGL" and not {"factor", "Date", "POSIXct"}.intersection(classes):
        return numbers
    levels = dict(enumerate(item.texts_of("levels"), 1))
    zone = (item.texts_of("tzone") or [""])[0]

    def cell(number: float) -> Cell:
        if "factor" in classes:
            return levels[int(number)]
        if "Date" in classes and math.isfinite(number):
            return (_EPOCH + datetime.timedelta(days=math.floor(number))).date().isoformat()
        if "POSIXct" in classes and math.isfinite(number):
            return _clock_time(number, zone)
        return str(bool(number)).upper() if item.kind == "LGL" else number

    return ["NA" if number != number else cell(number) for number in numbers.tolist()]


def _clock_time(seconds: float, zone: str) -> str:
    """The time as R prints it: in its own zone, or else in this computer's."""
    place = datetime.UTC if zone in ("UTC", "GMT") else zoneinfo.ZoneInfo(zone) if zone else None
    moment = (_EPOCH + datetime.timedelta(seconds=seconds)).astimezone(place)
    return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
