"""The bundled tables."""

from pathlib import Path
from typing import Any

import pandas as pd

_PACKAGE = Path(__file__).resolve().parents[1]


def bundled_table(name: str) -> Any:
    # A wheel carries the folder inside the package; a checkout has it alongside.
    folder = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"
    return pd.read_csv(folder / f"{name}.csv")
