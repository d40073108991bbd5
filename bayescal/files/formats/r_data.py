"""R's .RData and .rds files. They are parsed as data, and nothing in them is run."""

import datetime
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayescal.errors import InputError
from bayescal.files.formats.limits import CellCount
from bayescal.files.formats.text import decode
from bayescal.files.sheet import Cell, Row, Sheet, tidy

R_MAGIC = re.compile(rb"RD[XAB][23]\r?\n|X\n\0|B\n[\0\2\3]|A\r?\n[23]\r?\n")
_VECTORS = ("LGL", "INT", "REAL", "STR")
# How an ASCII, a UTF-8 and a Latin-1 text begin, and what NA and NULL are.
_SMALL_OBJECTS = (b"\0\4\0\t", b"\0\0\x80\t", b"\0\0\x40\t", b"\0\0\0\t\xff\xff\xff\xff", b"\0\0\0\xfe")
_EPOCH = datetime.datetime(1970, 1, 1)


def read_r_data(place: str, content: bytes) -> list[Sheet]:
    """Every data frame, matrix with column names, and list of columns, however deep in lists.

    This walks rdata's parse tree, because its converter keeps one of two columns of the same name, and
    fails on a whole workspace for one object that it does not know.
    """
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    # The parser is slow on many small objects, so they are counted before it starts.
    in_text = re.match(rb"(RDA.\r?\n)?A", content)
    CellCount(place).add(content.count(b"\n") // 3 if in_text else sum(map(content.count, _SMALL_OBJECTS)))
    count = CellCount(place)
    compact = {kind: _counted(DEFAULT_ALTREP_MAP[kind], count) for kind in (b"compact_intseq", b"compact_realseq")}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            root = parse_data(content, altrep_constructor_dict={**DEFAULT_ALTREP_MAP, **compact}).object
        objects = _pairs(root) if content.startswith(b"RD") else {"": root}
        return [sheet for name, node in objects.items() for sheet in _sheets(place, name, name or None, node, count)]
    except InputError:
        raise
    except Exception as error:
        # rdata meets a damaged file with whichever exception comes first.
        raise InputError(
            f"{place} is damaged, or holds an R object that cannot be read ({error!r:.100}). "
            "Save the data frames alone, with saveRDS() or write.csv()."
        ) from None


def _counted(expand: Callable, count: CellCount) -> Callable:
    """R stores 1:1e9 in a few bytes."""

    def counted(state: Any) -> Any:
        count.add(int(state.value[0]))
        return expand(state)

    return counted


def _sheets(
    place: str, path: str, name: str | None, node: Any, count: CellCount, listed: bool = False
) -> Iterator[Sheet]:
    attributes = _pairs(node.attributes)
    if columns := _columns(node, attributes, count):
        rows = [Row(0, [header for header, _ in columns])]
        rows += [Row(at, list(cells)) for at, cells in enumerate(zip(*(cells for _, cells in columns), strict=True), 1)]
        yield Sheet(f"{place}, table {path!r}" if path else place, rows, name, keeps_name=listed, is_frame=True)
    elif _kind(node) == "VEC":
        names = _texts(attributes.get("names")) or [""] * len(node.value)
        for at, (member, child) in enumerate(zip(names, node.value, strict=True), 1):
            inner = f"{path}${member}".lstrip("$") if member else f"{path}[[{at}]]"
            yield from _sheets(place, inner, member or None, child, count, listed=bool(member))


def _columns(node: Any, attributes: dict[str, Any], count: CellCount) -> list[tuple[str, list[Cell]]]:
    """Each column's header and cells, or nothing for an object that is no table."""
    if _kind(node) in _VECTORS and "dimnames" in attributes and len(attributes["dim"].value) == 2:
        row_names, headers = map(_texts, attributes["dimnames"].value)
        cells, height = _cells(node, count), int(attributes["dim"].value[0])
        columns = [(header, cells[at * height : (at + 1) * height]) for at, header in enumerate(headers)]
    elif _kind(node) == "VEC" and "names" in attributes:
        members = list(zip(_texts(attributes["names"]), node.value, strict=True))
        plain = [(header, member) for header, member in members if _is_column(member)]
        if "data.frame" not in _texts(attributes.get("class")) and len(plain) < len(members):
            return []
        columns = [(header, _cells(member, count)) for header, member in plain]
        row_names = _texts(attributes.get("row.names"))
        # In a list such as list(value = c(...), se = 0.01), one number serves every row.
        height = max((len(cells) for _, cells in columns), default=0)
        columns = [(header, cells * height if len(cells) == 1 else cells) for header, cells in columns]
        count.add(height * sum(len(member.value) == 1 for _, member in plain))
        if any(len(cells) != height for _, cells in columns):
            return []
    else:
        return []
    return [("", list(row_names)), *columns] if row_names and columns else columns


def _is_column(node: Any) -> bool:
    shape = _pairs(node.attributes).get("dim")
    return _kind(node) in _VECTORS and (shape is None or shape.value[0] == len(node.value))


def _cells(node: Any, count: CellCount) -> list[Cell]:
    count.add(len(node.value))
    if _kind(node) == "STR":
        return list(_texts(node))
    attributes = _pairs(node.attributes)
    classes = _texts(attributes.get("class"))
    if "integer64" in classes:
        whole = node.value.view(np.int64)
        numbers = np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
    else:
        numbers = np.ma.filled(node.value.astype(float), np.nan)
    levels = dict(enumerate(_texts(attributes.get("levels")), 1))

    def cell(number: float) -> Cell:
        if "factor" in classes:
            return levels[int(number)]
        if "Date" in classes or "POSIXct" in classes:
            moment = _EPOCH + datetime.timedelta(seconds=number * (86400 if "Date" in classes else 1))
            return moment.isoformat(" ").removesuffix(" 00:00:00")
        return str(bool(number)).upper() if _kind(node) == "LGL" else number

    return ["NA" if number != number else cell(number) for number in numbers.tolist()]


def _texts(node: Any) -> list[str]:
    return [_text(item) for item in node.value] if node is not None and _kind(node) == "STR" else []


def _text(node: Any) -> str:
    if node.value is None:
        return "NA"
    return tidy(node.value.decode() if node.value.isascii() else decode("A text in an R file", node.value)[0])


def _pairs(node: Any) -> dict[str, Any]:
    """A pairlist by its tags: a workspace's objects, or an object's attributes."""
    pairs = {}
    while node is not None and _kind(node) == "LIST":
        tag = node.tag.referenced_object or node.tag
        pairs[_text(tag.value)], node = node.value
    return pairs


def _kind(node: Any) -> str:
    return str(node.info.type.name)
