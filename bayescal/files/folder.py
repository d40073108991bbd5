"""A folder of results and its CSV files. Nothing is overwritten that we did not write."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescal.disk import require_replaceable
from bayescal.errors import InputError
from bayescal.files.runs.columns import cell_columns
from bayescal.numerics.arrays import Array
from bayescal.results.container import Result
from bayescal.results.dimensions import free_name
from bayescal.results.storage import replacing
from bayescal.results.summary import compare
from bayescal.results.view import ResultView
from bayescal.results.wording import printable

_FORMAT_VERSION = 1
_RECORD = ".bayescal.json"


class Folder:
    """A results folder, which never overwrites a user's file.

    A hidden record keeps the checksum of each file that we write. A file that does not match is the user's.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._shown = path.absolute(), path

    def shown(self, name: str) -> Path:
        """As the user would type it."""
        return self._shown / name

    def require_free(self, names: Iterable[str]) -> None:
        """Raise InputError unless each file is absent, or is just as we wrote it and can be replaced."""
        names = list(names)
        for name in names:
            require_replaceable(self.path / name)
        self._require_ours(names)

    def _require_ours(self, names: Iterable[str]) -> None:
        record = self._record()
        for name in names:
            file = self.path / name
            try:
                blocker = next((each for each in file.parents if each.exists() and not each.is_dir()), None)
                taken = file.is_symlink() or (file.exists() and _checksum(file) not in record.get(name, []))
            except OSError as error:
                raise InputError(f"{self.shown(name)} cannot be read ({error.strerror}). Give another --out.") from None
            if blocker:
                raise InputError(f"{blocker} is a file, where a folder is needed. Move it, or give another --out.")
            if taken:
                why = "has changed since bayescal wrote it" if name in record else "was not written by this command"
                raise InputError(f"{self.shown(name)} {why}, so it is not overwritten. Move it, or give another --out.")

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A path to write to, which then takes the place of `name`."""
        with replacing(self.path / name) as partial:
            yield partial
            self._require_ours([name])
            # The record comes first and holds both versions, so that a kill at any moment leaves the file ours.
            self._note(name, [partial, self.path / name])

    def adopt(self, names: Iterable[str]) -> None:
        """Record files that were free, and have since been written in place."""
        for name in names:
            if (self.path / name).is_file():
                self._note(name, [self.path / name])

    def left_over(self, current: Iterable[str]) -> list[Path]:
        """Files that we wrote earlier, and that still stand beside the current ones."""
        names = sorted(self._record().keys() - set(current))
        return [self.shown(name) for name in names if (self.path / name).is_file()]

    def _note(self, name: str, versions: list[Path]) -> None:
        files = self._record() | {name: [_checksum(file) for file in versions if file.is_file()]}
        with replacing(self.path / _RECORD) as partial:
            partial.write_text(json.dumps({"format": _FORMAT_VERSION, "files": files}, indent=1) + "\n", "ascii")

    def _record(self) -> dict[str, list[str | None]]:
        try:
            record = json.loads((self.path / _RECORD).read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (OSError, ValueError):
            record = None
        match record:
            case {"format": version, "files": dict(files)} if version == _FORMAT_VERSION:
                if all(isinstance(checksums, list) for checksums in files.values()):
                    return files
        raise InputError(
            f"{self.shown(_RECORD)} should list the files that bayescal wrote there, but is unreadable, damaged, "
            "or from a later version. Give another --out."
        )


def _checksum(file: Path) -> str | None:
    if not file.is_file():
        return None
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def draws_table(view: ResultView, outputs: Sequence[str]) -> pd.DataFrame:
    """A column for each parameter, fixed ones too, for each cell of `outputs`, and for the log posterior.

    A column is empty where its values are unknown. The chains lie end to end.
    """
    posterior, known = view.groups["posterior"], view.groups.get("model_outputs", {})
    if any(name in known for name in outputs):
        # Very wide outputs are kept for only some of the draws.
        posterior = posterior.sel(draw=known["draw"])
    unknown = np.full(posterior.sizes["chain"] * posterior.sizes["draw"], np.nan)
    priors = view.settings["priors"] | view.settings.get("further_priors", {})
    columns: dict[str, Array] = {
        name: posterior[name].values.ravel() if name in posterior else np.full(len(unknown), view.fixed[name])
        for name in priors
    }
    for name in outputs:
        for title, values in cell_columns(name, known[name]) if name in known else [(name, unknown)]:
            columns[free_name(title, columns)] = values
    stats = view.groups.get("sample_stats", {})
    log_posterior = stats["lp"].sel(draw=posterior["draw"]).values.ravel() if "lp" in stats else unknown
    return pd.DataFrame(columns | {free_name("log_posterior", columns): log_posterior})


def write_draws(result: Result, outputs: Sequence[str], path: Path) -> None:
    """The rows are shuffled, since a result keeps copies of a draw side by side and users take the first thousand."""
    view = ResultView(result)
    table = draws_table(view, outputs)
    path.write_bytes(csv_bytes(table.iloc[np.random.default_rng(int(view.attrs["seed"])).permutation(len(table))]))


def write_summary(results: Mapping[str, Result], path: Path) -> None:
    """Write each method's estimates and intervals as one CSV table."""
    path.write_bytes(csv_bytes(compare(results).reset_index().rename(columns={"calibration": "method"})))


def csv_bytes(table: Any) -> bytes:
    """A table as UTF-8 CSV, in which no text can be taken for a formula."""
    texts = {name: table[name].map(_escape_formula) for name in table.select_dtypes(exclude=["number", "bool"])}
    return table.assign(**texts).rename(columns=_escape_formula).to_csv(index=False, lineterminator="\n").encode()


def _escape_formula(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe marks it as text."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
