"""From bytes to text, whichever system saved them."""

import codecs
import re

from bayescal.errors import InputError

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
_SAMPLE = 20_000


def decode(place: str, content: bytes) -> tuple[str, str | None]:
    """The text with "\\n" at each line's end, and the name of its code page if that had to be guessed."""
    guess = None
    if wide := _wide_encoding(content):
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


def _wide_encoding(content: bytes) -> str | None:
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
