"""From a study file's bytes to its tables, and the checks that all of them share."""

import re
import tomllib
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayescal.checks import spelling_hint
from bayescal.errors import CalibrationWarning, InputError
from bayescal.files.formats.limits import read_bytes
from bayescal.files.formats.text import decode

LIMITS = ("ess", "draws", "max_runs")
TOP_KEYS = ("format", "title", "method", "seed", *LIMITS, "workers", "timeout")
TO_THE_TOP = "Settings of the whole study go at the top, above the first [section]."
# A study is a page or two of text, so a larger file was given by mistake.
_MOST_BYTES = 2**20
# For a line that is not TOML: what it holds, and the remedy.
_COMMON_MISTAKES = (
    (r"[“”‘’„]", 'Write straight quotes (").'),
    (r"[\xa0\u200b]", "It holds an invisible character or a no-break space: type the line again."),
    (r"[−–—]\d", "Write a plain minus sign (-)."),
    (r'"[^"]*\\', "Write paths with /, on Windows too."),
    (r"<-|\bc\(", "Write `name = [low, high]`, not R's <- or c()."),
    (r"=\s*\(", "Write a range in square brackets: [low, high]."),
    (r"=\s*(TRUE|FALSE|True|False)\b", "Write true or false in lower case."),
    (r"^[^\"'=#]*[^\x00-\x7f][^=]*=|^\s*\w+ +\w+[^=]*=", "Put quotes around a name with spaces or accents."),
    (r"=[^\"']*(?<!\d)\.\d", "Write a 0 before a decimal point: 0.5."),
    (r"=[^\"']*\d,\d", "Write numbers with a decimal point, and no thousands separator."),
    (r"=\s*\[?\s*[A-Za-z./]", 'Put text in quotes, as in method = "amis".'),
    (r"^[^=]*:", "Write `key = value`."),
)


def read_document(path: Path) -> dict[str, Any]:
    content = read_bytes(path)
    if len(content) > _MOST_BYTES:
        raise InputError(
            f"{path} is larger than {_MOST_BYTES >> 20} MB. Give a study file; `bayescal init` writes one."
        )
    text, guess = decode(str(path), content)
    if guess and not re.sub(r"(?m)^\s*#.*", "", text).isascii():
        doubt = f"{path} is not UTF-8, and its encoding was taken to be {guess}. If a name is wrong, save it as UTF-8."
        warnings.warn(f"study-file: {doubt}", CalibrationWarning, stacklevel=2)
    if re.search(r"(?<![\d.])\d{300}", text):
        raise InputError(f"{path} holds a number of hundreds of digits, which is too large to compute with. Mend it.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if path.suffix.lower() != ".toml":
            raise InputError(f"{path} is not a study. Give a .toml file; `bayescal init` writes one.") from None
        raise InputError(f"{path} is not valid TOML: {error}.{_faulty_line(text, str(error))}") from None


def _faulty_line(text: str, complaint: str) -> str:
    found = re.search(r"at line (\d+)", complaint)
    line = (text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2])[:200]
    if re.search("overwrite|twice", complaint):
        return f"\n    {line}\nGive each key and each [section] once."
    remedy = next((remedy for mistake, remedy in _COMMON_MISTAKES if re.search(mistake, line)), "Mend that line.")
    return f"\n    {line}\n{remedy}"


@contextmanager
def within(place: str) -> Iterator[None]:
    """Start the message of any InputError raised inside with `place`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def as_table(what: str, value: Any, example: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        found = "missing" if value is None else f"{value!r:.80}"
        raise InputError(f"{what} is {found}. Write, for example:\n{example}")
    return value


def as_text(what: str, value: Any, example: str) -> str:
    if not isinstance(value, str) or not value.strip():
        found = "missing" if value is None else f"{value!r:.80}"
        raise InputError(f"{what} is {found}. Give text in quotes, such as {example}.")
    return value


def require_known(table: Mapping[str, Any], known: Collection[str], elsewhere: Mapping[str, str] | None = None) -> None:
    """`elsewhere` tells, for a key that belongs in another place, where."""
    for key in table:
        if key not in known:
            hint = {**dict.fromkeys(TOP_KEYS, TO_THE_TOP), **(elsewhere or {})}.get(key) or spelling_hint(key, known)
            raise InputError(f"unknown key {key!r}. {hint}")


def path_from(folder: Path, written: str) -> Path:
    """A study that was written on Windows works elsewhere too."""
    if not written.isprintable():
        raise InputError(f"the path {written!r} holds a control character. Write paths with /, on Windows too.")
    try:
        path = folder / Path(written.replace("\\", "/")).expanduser()
        path.exists()
    except (OSError, RuntimeError) as error:
        raise InputError(f"the path {written!r:.80} cannot be followed ({error!s:.80}). Mend it.") from None
    return path


def undotted(table: Mapping[str, Any], is_value: Callable[[dict], bool] = lambda _: False) -> dict[str, Any]:
    """TOML reads R's `p.die = 1` as a table `p`, and this undoes that. A table that `is_value` stays one."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and value and not is_value(value):
            entries = {f"{key}.{rest}": each for rest, each in undotted(value, is_value).items()}
        else:
            entries = {key: value}
        if twice := flat.keys() & entries.keys():
            raise InputError(f"{twice.pop()!r} is given twice. Delete one.")
        flat |= entries
    return flat
