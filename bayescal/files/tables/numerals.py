"""Numbers as people write them, and the choice between a decimal point and a decimal comma."""

import re
from collections.abc import Iterable
from functools import lru_cache

from bayescal.files.sheet import Cell, Percent

_MISSING = {"na", "n/a", "n.a.", "nan", "<na>", "null", "none", "missing", "nr", ".", "..", "...", "-", "--", "–", "—"}
# How statistical offices mark a number that exists but is not given, or that has no meaning in its row.
_WITHHELD = re.compile(
    r"(?i)suppressed|unreliable|not (applicable|available|reported|stated)|no data|[~^:*…]|\*\*|\[[cuwxz]\]"
)
# Full-width forms, dashes for the minus sign, and the raised decimal point of some journals.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans("−–‐‑·’", "----.'")  # type: ignore[operator]
_NUMBER = re.compile(
    r"([-+]?) ?[$€£¥]? ?([.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?:[eE]([-+]?\d{1,3}))? ?(?:[$€£¥]|([%‰]))?", re.ASCII
)
# Most cells are such, and need none of the care below. 1.234 is not among them.
_CLEAN = re.compile(r"-?(?![1-9]\d?\d?\.\d{3}$)\d+(\.\d+)?", re.ASCII)
# Longer text is no number, and could stall the patterns.
_LONGEST = 400
# A column that has whole numbers this large may well have thousands too.
_NEAR_THOUSANDS = 100


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or says that there is no value."""
    return isinstance(cell, str) and (not cell or cell.lower() in _MISSING or is_withheld(cell))


def is_withheld(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_WITHHELD.fullmatch(cell))


def is_numeral(cell: Cell) -> bool:
    return bool(possible_values(cell))


def possible_values(cell: Cell) -> dict[str, float]:
    """A cell's value under each decimal mark that makes it a number. "1,234" has two, and "1,5" one."""
    if not isinstance(cell, str):
        return {".": cell, ",": cell}
    return _parse(cell) if len(cell) < _LONGEST else {}


@lru_cache(maxsize=2**16)
def _parse(text: str) -> dict[str, float]:
    if plain := _CLEAN.fullmatch(text):
        return dict.fromkeys("." if plain[1] else ".,", float(text))
    # Spreadsheets keep a number as text by writing '0.5 or ="0.5".
    text = re.sub(r"^'|^=\"(.*)\"$", r"\1", text.translate(_PLAIN))
    if re.fullmatch(r"[-+]?(inf|infinity|∞)", text, re.IGNORECASE | re.ASCII):
        return dict.fromkeys(".,", float("-inf" if text[0] == "-" else "inf"))
    match = _NUMBER.fullmatch(text)
    if not match:
        return {}
    sign, digits, exponent, share = match.groups()
    # Shifting the exponent, unlike dividing, gives 12.3% the very bits of 0.123.
    shift = int(exponent or 0) - {None: 0, "%": 2, "‰": 3}[share]
    found = {}
    for mark, other in (".,", ",."):
        whole, _, fraction = digits.partition(mark)
        grouped = not exponent and _is_grouped(whole, other)
        if re.fullmatch(r"\d*", fraction) and (grouped or re.fullmatch(r"\d*", whole)):
            found[mark] = (Percent if share else float)(f"{sign}0{re.sub(r'[^0-9]', '', whole)}.{fraction}e{shift}")
    return found


def _is_grouped(whole: str, mark: str) -> bool:
    """Thousands as in 1,234,567 or 1 234 567, or lakhs as in 12,34,567."""
    thousands = re.fullmatch(rf"[1-9]\d{{0,2}}([{mark}' ])\d{{3}}(\1\d{{3}})*", whole)
    return bool(thousands or (mark == "," and re.fullmatch(r"[1-9]\d?(,\d\d)+,\d{3}", whole)))


def is_ambiguous(cell: Cell) -> bool:
    return len(set(possible_values(cell).values())) > 1


def mark_shown_by(cells: Iterable[Cell]) -> str | None:
    """The decimal mark, if some cells can be read with only one, and all those agree."""
    marks = {next(iter(found)) for found in map(possible_values, cells) if len(found) == 1}
    return marks.pop() if len(marks) == 1 else None


def _largest_bare(cells: list[Cell]) -> float:
    return max((float(cell) for cell in cells if isinstance(cell, str) and cell.isdecimal()), default=0)


def may_be_padded(cells: list[Cell]) -> bool:
    """Beside small whole numbers such as 5, a cell such as 2.500 is as likely to be 2.5 as 2,500."""
    return 0 < _largest_bare(cells) < _NEAR_THOUSANDS and any(
        is_ambiguous(cell) and re.search(r"\.\d\d0$", str(cell)) for cell in cells
    )


def mark_implied_by(cells: list[Cell], whole: bool) -> str | None:
    """The decimal mark, if a column's ambiguous cells make sense only as thousands.

    A count has no fraction. And a column that writes 950 without decimals would not pad 1.2 to 1.200.
    """
    unclear = [str(cell) for cell in cells if is_ambiguous(cell)]
    has_bare = _largest_bare(cells) > 0 and not may_be_padded(cells)
    telling = [cell for cell in unclear if (whole and not cell.endswith("000")) or (has_bare and cell.endswith("0"))]
    marks = {"." if "," in cell else "," for cell in telling}
    return marks.pop() if len(marks) == 1 else None
