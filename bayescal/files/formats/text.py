"""Text tables: their encoding, and CSV, TSV and their relatives."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice

from bayescal.errors import InputError
from bayescal.files.formats.limits import SMALL, CellCount, Limit
from bayescal.files.sheet import Row, Sheet, tidy

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_CODE_PAGES = ["cp1251", "cp932", "cp949", "gb18030", "cp950", "cp1250", "cp1253", "cp1255", "cp1256", "cp874"]
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# Western text has no long run of accents, no capital accent inside a word, and no symbol between letters.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[a-z][À-ÞŠŽŸŒ]|[A-Z][ŠŽŸŒ][a-z]|[A-Za-z][ƒˆ‡†‰˜™¡-³¹-¿][a-z]|ƒ\S|\ufffd"
)
# Another alphabet, read as Cyrillic, mixes its cases and has symbols and Latin letters within its words.
_CYRILLIC_WORD = re.compile("[А-ЯЁІЇЄҐ]?[а-яёіїєґ]+|[А-ЯЁІЇЄҐ]+")
# The encoding is judged from this many bytes, which is ample and keeps a large file quick.
_SAMPLE = 20_000

_SEPARATORS = "\t;,|"
# Each separator is tried on this many rows: enough to get past any titles.
_LINES_TRIED = 300
# Code fences and rules come with a table that was copied from a page. A bare --- is kept, since it may open the notes.
_DECORATION = re.compile(r"```\w*\s*|(?!---\s*$)(?=.*---)[-=|:+\s]+")


def decode(place: str, content: bytes) -> tuple[str, str | None]:
    """The text with "\\n" at each line's end, and the name of its code page if that had to be guessed."""
    guess = None
    if wide := wide_encoding(content):
        try:
            text = content.decode(wide)
        except UnicodeDecodeError as error:
            raise InputError(f"{place} is damaged {wide} text ({error.reason}). Save it again as UTF-8.") from None
    else:
        text = content.decode("utf-8", "surrogateescape")
        if _STRAY_BYTE.search(text):
            text, guess = _from_code_page(content, text)
    start = text[:_SAMPLE]
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > 2 + len(start) / 100:
        raise InputError(f"{place} is neither text nor a kind of file that can be read. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guess


def wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    even, odd = content[:_SAMPLE:2], content[1:_SAMPLE:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def _from_code_page(content: bytes, as_utf8: str) -> tuple[str, str]:
    """Digits and separators are the same in every code page, so a wrong guess can harm only names."""
    # Whatever is valid UTF-8 stays so: text from two systems often ends up in one file.
    western = as_utf8.translate({0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)})
    if not _NOT_WESTERN.search(western):
        return western, "cp1252"
    if not re.search(rb"[\x80-\xff]{3}", content) and not _NOT_WESTERN.search(mac := content.decode("mac_roman")):
        return mac, "mac_roman"
    # The detector needs more text than a table's few labels, and these two are plain from a single word.
    cyrillic, japanese = (content.decode(page, "replace") for page in ("cp1251", "cp932"))
    words = [word for word in re.findall(r"[^\x00-@\[-`{-\x7f\xa0«»№–—]+", cyrillic[:_SAMPLE]) if not word.isascii()]
    if all(map(_CYRILLIC_WORD.fullmatch, words)):
        return cyrillic, "cp1251"
    if re.search("[ぁ-ヶ]{2}", japanese) and "\ufffd" not in japanese:
        return japanese, "cp932"
    import charset_normalizer

    # The detector does better on the foreign words alone than on a table that is mostly digits.
    foreign = b" ".join(field for field in re.split(rb'[,;\t\r\n"]', content) if not field.isascii())
    best = charset_normalizer.from_bytes(
        foreign[:_SAMPLE].rpartition(b" ")[0] or foreign, cp_isolation=_OTHER_CODE_PAGES
    ).best()
    return (content.decode(best.encoding, "replace"), best.encoding) if best else (western, "cp1252")


def read_delimited(place: str, content: bytes, header_score: Callable[[Row], int], limit: Limit = SMALL) -> Sheet:
    """`header_score` says how much a row looks like a header, which settles the separator."""
    text, guess = decode(place, content)
    if re.match(r"\s*(<[?!a-zA-Z]|\{\s*\"|\[\s*\{|%PDF)", text):
        raise InputError(f"{place} holds HTML, XML, JSON or PDF, whatever its name. Save the table as CSV or xlsx.")
    count = CellCount(place, limit)
    count.add(text.count("\n") + max(map(text.count, _SEPARATORS)))
    lines = io.StringIO(text).readlines()
    declared = re.match(r'"?sep=(.)"?[,;\s]*$', lines[0], re.IGNORECASE) if lines else None
    lines = ["\n" if _DECORATION.fullmatch(line) else line for line in lines]
    if declared and declared[1] in _SEPARATORS:
        lines[0], separator = "\n", declared[1]
    else:
        lines = _unwrapped(lines)
        separator = _separator(place, lines, header_score)
    if separator == " ":
        count.add(len(re.findall(r"\S ", text)))
    return Sheet(place, list(_rows(place, lines, separator, checked=True)), separator=separator, guessed_encoding=guess)


def _unwrapped(lines: list[str]) -> list[str]:
    """A spreadsheet that opened a CSV file as one column saves each whole line in quotes."""
    if all(re.fullmatch(r'"(?:[^"]|"")*+"\s*|\s*', line) for line in lines):
        return [line.strip()[1:-1].replace('""', '"') + "\n" for line in lines]
    return lines


def _separator(place: str, lines: list[str], header_score: Callable[[Row], int]) -> str:
    def score_of(separator: str) -> tuple[int, int]:
        rows = [row for row in islice(_rows(place, lines, separator), _LINES_TRIED) if len(row.cells) > 1]
        widths = [len(row.cells) for row in rows]
        # A title may hold the words of a header, but no other row is as wide as it.
        scores = [header_score(row) for row in rows if sum(abs(len(row.cells) - other) <= 1 for other in widths) > 1]
        return max(scores or map(header_score, rows), default=0), len(rows)

    scores_by_separator = {separator: score_of(separator) for separator in _SEPARATORS}
    best = max(scores_by_separator, key=scores_by_separator.__getitem__)
    if scores_by_separator[best][0] > 1:
        return best
    # With no known header, the separator is the one that parts most numbers from their neighbours.
    even = {separator: _rows_like_header(place, lines, separator) for separator in _SEPARATORS + " "}
    # One known word may stand in a title, above columns that are parted by spaces.
    if scores_by_separator[best][0] and (even[best] or not even[" "]):
        return best
    if any(even[separator] for separator in _SEPARATORS):
        return max(_SEPARATORS, key=even.__getitem__)
    return " " if even[" "] or score_of(" ") > (1, scores_by_separator[best][1]) else best


def _rows_like_header(place: str, lines: list[str], separator: str) -> int:
    """How many rows hold a number and have as many cells as an earlier row that starts with text, or one more."""
    widths: set[int] = set()
    alike = 0
    for row in islice(_rows(place, lines, separator), _LINES_TRIED):
        has_number = any(re.fullmatch(r"[-+.,%eE]*\d[-+.,%eE\d]*", str(cell)) for cell in row.cells)
        alike += has_number and bool(widths & {len(row.cells), len(row.cells) - 1})
        if len(row.cells) > 1 and not str(row[0])[:1].isdigit():
            widths.add(len(row.cells))
    return alike


def _rows(place: str, lines: list[str], separator: str, checked: bool = False) -> Iterator[Row]:
    source = (f"{line.strip()}\n" for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for fields in reader:
            if checked and any(_holds_rows(field, separator) for field in fields if "\n" in field):
                raise InputError(
                    f'{place}, row {number}: a quote (") opens here and takes in the rows below. Close or delete it.'
                )
            row = Row(number, [tidy(field) for field in fields], lines[number - 1].startswith('"'))
            number = reader.line_num + 1
            if any(row.cells):
                yield row
    except csv.Error as error:
        if checked:
            raise InputError(f'{place}, row {number}: {error}. Look for a quote (") that is never closed.') from None


def _holds_rows(field: str, separator: str) -> bool:
    """Whether a cell's later lines are really rows of the table."""
    return any(
        sum(bool(re.fullmatch(r"[-+.,%eE]*\d[-+.,%eE\d]*", part.strip(' "'))) for part in line.split(separator)) > 1
        for line in field.split("\n")[1:]
    )
