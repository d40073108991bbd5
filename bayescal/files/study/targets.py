"""A study's targets."""

import re
from pathlib import Path
from typing import Any

from bayescal.checks import listed, spelling_hint
from bayescal.errors import InputError
from bayescal.files.study.document import TO_THE_TOP, TOP_KEYS, as_table, as_text, path_from, require_known, within
from bayescal.files.targets import read_file
from bayescal.targets.base import Target

_EXAMPLE = '[targets]\nsurvival = "survival.csv"'
_IN_A_STUDY = (
    'In a study file, under [targets]: name = { file = "data.csv", family = "poisson", columns = { count = "Hits" } }'
)


def read_study_targets(section: Any, folder: Path) -> dict[str, Target]:
    if isinstance(section, str):
        with within("targets"):
            return _read(path_from(folder, section))
    targets = {}
    for name, entry in as_table("[targets]", section, _EXAMPLE).items():
        with within(f"[targets] {name}"):
            if name in TOP_KEYS and not (isinstance(entry, dict) or "." in str(entry).strip("0123456789.")):
                raise InputError(f"it is {entry!r:.80}, which names no file. {TO_THE_TOP}")
            targets[name] = _one_target(name, entry if isinstance(entry, dict) else {"file": entry}, folder)
    return targets


def _one_target(name: str, entry: dict[str, Any], folder: Path) -> Target:
    known = ("file", "table", "family", "columns")
    dotted = {
        key: f'{spelling_hint(key, known)} If the target is "{name}.{key}", put quotes around it.' for key in entry
    }
    require_known(entry, known, None if "file" in entry else dotted)
    path = path_from(folder, as_text("file", entry.get("file"), '"survival.csv"'))
    table = as_text("table", entry["table"], '"Sheet1"') if "table" in entry else None
    found = _read(path, table or name, entry.get("family"), entry.get("columns"), strict=table is not None)
    if len(found) > 1 and name not in found:
        raise InputError(f"the table {table!r} holds the targets {listed(found)}. Name one of them with table.")
    return found.get(name) or next(iter(found.values()))


def _read(
    path: Path, wanted: str | None = None, family: Any = None, columns: Any = None, strict: bool = False
) -> dict[str, Target]:
    try:
        return read_file(path, wanted, family, columns, strict)
    except InputError as error:
        if not re.search(r"\b(columns|family)=", str(error)):
            raise
        raise InputError(f"{error}\n{_IN_A_STUDY}") from None
