"""Dates as labels, written the one way that sorts: 2024-01-31."""

import re
from datetime import datetime

from bayescal.files.sheet import Row, Sheet, shown

_DATE = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/. ])(\d\d?|[A-Za-z]{3,9})\2(\d\d){1,2}|[A-Za-z]{3,9} \d\d?,? \d{4}"
)
_ORDERS = (
    "%Y %m %d",
    "%d %m %Y",
    "%m %d %Y",
    "%d %m %y",
    "%m %d %y",
    "%d %b %Y",
    "%d %B %Y",
    "%d %b %y",
    "%b %d %Y",
    "%B %d %Y",
)
_MANGLED = re.compile(r"(?i)\d\d?[-.] ?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)|(jan|may|oct)-\d\d")
_BAND = re.compile(r"\d+ ?[-–] ?\d+|\d+\+|<\d+")


def with_plain_dates(sheet: Sheet, rows: list[Row], labels: list[str]) -> list[str]:
    """Labels that are not all dates come back as they are."""
    labels = [re.sub(r"(?<=\d)[ T]00:00(:00)?$", "", label) for label in labels]
    dated = [bool(_DATE.fullmatch(label)) for label in labels]
    if any(map(_BAND.fullmatch, labels)):
        for row, label, is_date in zip(rows, labels, dated, strict=True):
            if is_date or _MANGLED.fullmatch(label):
                raise sheet.error(
                    row,
                    f"the label {shown(label)} is a date among ranges. A spreadsheet turns 5-9 into a date: "
                    "format the column as text, and type it again.",
                )
    if not all(dated):
        return labels
    ways = {dates for order in _ORDERS if (dates := _read(labels, order))}
    if len(ways) > 1:
        raise sheet.error(
            rows[0],
            f"the date {shown(labels[0])} is ambiguous: day or month may come first. Write dates as 2024-01-31.",
        )
    return list(ways.pop()) if ways else labels


def _read(labels: list[str], order: str) -> tuple[str, ...] | None:
    try:
        return tuple(datetime.strptime(re.sub(r"[-/., ]+", " ", label), order).date().isoformat() for label in labels)
    except ValueError:
        return None
