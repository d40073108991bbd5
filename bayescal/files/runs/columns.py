"""The columns of a table of runs: their names, and which of a file's columns holds each parameter and output cell.

A cell's column is `name` or `name[label]`. R's read.csv() and data.frame() turn that into `name.label.`, and people
write `name_label`. Such a spelling is taken only where it gives every cell a column, and no other spelling does.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.files.runs.table import LOST_WORDS, RunTable, marks_lost_run
from bayescal.files.sheet import Row, spelling_key, tidy
from bayescal.numerics.arrays import Array
from bayescal.problem.model import Model
from bayescal.problem.outputs import Labels
from bayescal.results.dimensions import free_name
from bayescal.targets.alignment import find_labels
from bayescal.targets.base import Target
from bayescal.targets.collection import counted

# What stands before and after the label. The first is the documented form, and outranks the rest.
_FORMS = (("[", "]"), (" [", "]"), (".", "."), ("(", ")"), (" (", ")"), ("_", "_"))
_FORMS += tuple((before, "") for before in (".", "_", " ", ":", ""))  # type: ignore[assignment]
_FAILED_FLAGS = ("failed", "failure", "fail", "error")
STATUS = "status"
_NO = re.compile(r"(?i)|0(\.0*)?|f|false|n|no|none|na|nan|ok|-|falsch|faux|falso")
_YES = re.compile(r"(?i)1(\.0*)?|t|true|y|yes|x|wahr|vrai|verdadero")
_BAD_STATUS = re.compile(rf"(?i)(fail|err|abort|{LOST_WORDS}).*")


def cell_titles(name: str, target: Target) -> list[str]:
    """The column of each of a target's cells, row by row."""
    titles: dict[str, None] = {}
    for labels in _cell_labels(target):
        titles[free_name(f"{name}[{', '.join(map(_text, labels))}]" if labels else name, titles)] = None
    return list(titles)


def cell_columns(name: str, output: Any) -> list[tuple[str, Array]]:
    """A result's output as a column for each cell, with the chains end to end."""
    labels = product(*(output[axis].values.astype(str) for axis in output.dims[2:]))
    titles = [f"{name}[{', '.join(label)}]" if label else name for label in labels]
    return list(zip(titles, output.values.reshape(output.shape[0] * output.shape[1], -1).T, strict=True))


def all_targets(model: Model) -> dict[str, tuple[str, Target]]:
    """The targets, and then those for validation, by the key of each one's output and with its name in a table."""
    named = {key: (model.validated[key], target) for key, target in model.validation.items()}
    return {name: (name, target) for name, target in model.targets.items()} | named


def output_names(model: Model) -> list[str]:
    return [*model.targets, *model.extras, *model.validated.values()]


def needed_titles(model: Model) -> list[str]:
    """The columns that an answer should have, besides its run's number."""
    titles = [
        title
        for name, target in all_targets(model).values()
        for title, needed in zip(cell_titles(name, target), counted(target).ravel(), strict=True)
        if needed
    ]
    return list(dict.fromkeys([*titles, *model.extras]))


def header_score(names: Sequence[str], row: Row) -> int:
    """How many of a row's cells begin with one of these names."""
    keys = tuple({form for name in names for form in (spelling_key(name), _as_in_r(name))})
    return sum(spelling_key(_unescaped(cell)).startswith(keys) for cell in row.cells if isinstance(cell, str))


class Extra(NamedTuple):
    """An output that is no target: its columns in its own shape, and its labels if they are not positions."""

    positions: Array
    labels: list[Any] | None


class ColumnMatch:
    """Finds a problem's parameters and outputs among a table's columns. A position of -1 stands for none."""

    def __init__(self, table: RunTable, model: Model) -> None:
        self._table, self._model = table, model
        self._headers = [_unescaped(header) for header in table.headers]
        self._names = {tidy(name) for name in (*model.space.all_names, *output_names(model))}

    def named(self, name: str) -> int:
        """The column of a name that has no labels."""
        found = self._all_named(name)
        return self._only(found) if found else -1

    def parameter(self, name: str) -> int:
        """Where an output has the same name, the parameter's column is the first of two."""
        if not self._is_both(name):
            return self.named(name)
        found = self._with_copies(name)
        return found[0] if len(found) > 1 else -1

    @cached_property
    def targets(self) -> dict[str, Array]:
        """For each target, the column of each cell. A validation target's may be lacking."""
        return {key: self._cells(name, target) for key, (name, target) in all_targets(self._model).items()}

    @cached_property
    def extras(self) -> dict[str, Extra]:
        """The further outputs that the table has."""
        found = {name: self._extra(name) for name in self._model.extras}
        return {name: extra for name, extra in found.items() if extra}

    @property
    def labels(self) -> Labels:
        return {name: extra.labels for name, extra in self.extras.items() if extra.labels}

    def lacking(self) -> list[str]:
        """The columns that the targets need, and the table does not have."""
        return [
            title
            for name, target in self._model.targets.items()
            for title, at, needed in zip(
                cell_titles(name, target), self.targets[name].ravel(), counted(target).ravel(), strict=True
            )
            if needed and at < 0
        ]

    def complaint(self, lacking: Sequence[str]) -> InputError:
        stem = spelling_key(lacking[0].partition("[")[0])
        headers = sorted(filter(None, self._table.headers), key=lambda title: not spelling_key(title).startswith(stem))
        return InputError(
            f"{self._table.place} has no column for {listed(lacking)}. It has {listed(headers, 12) or 'no header'}. "
            "Name an output's column `name` if it is one number, and `name[label]` for each cell otherwise."
        )

    def outputs(self) -> dict[str, Array]:
        """Each output, with a row for every run."""
        positions = self.targets | {name: extra.positions for name, extra in self.extras.items()}
        owners: dict[int, str] = {}
        for key, own in positions.items():
            name = self._model.validated.get(key, key)
            for at in own[own >= 0].tolist():
                if owners.setdefault(at, name) != name:
                    raise InputError(
                        f"{self._table.place}: the column {self._headers[at]!r} could belong to {owners[at]!r} or to "
                        f"{name!r}. Write the cells' columns as `name[label]`."
                    )
        table = self._table
        return {
            name: table.numbers(at.ravel().tolist()).reshape(len(table), *at.shape) for name, at in positions.items()
        }

    def marked_failed(self) -> dict[int, str]:
        """The rows that a column such as `failed` or `status` marks as failures, each with what it says."""
        marked: dict[int, str] = {}
        for title, at in self._flag_columns().items():
            for row, cell in enumerate(self._table.columns[at].tolist()):
                if _marks_failure(title, str(cell)):
                    marked.setdefault(row, f"{self._headers[at]} = {cell}")
        return marked

    def lost_rows(self) -> set[int]:
        """The rows that say, under `status` or the like or in place of an output, that they timed out or crashed."""
        outputs = [*self.targets.values(), *(extra.positions for extra in self.extras.values())]
        positions = [*self._flag_columns().values(), *(at for each in outputs for at in each.ravel().tolist())]
        columns = [self._table.columns[at] for at in positions if at >= 0]
        lost: set[int] = set()
        for cells in (column.tolist() for column in columns if column.dtype == object):
            marks = set(filter(marks_lost_run, set(cells)))
            lost.update(row for row, cell in enumerate(cells) if cell in marks)
        return lost

    def _flag_columns(self) -> dict[str, int]:
        """The positions of the columns such as `failed` and `status`, unless the model has taken those names."""
        titles = [title for title in (*_FAILED_FLAGS, STATUS) if title not in map(spelling_key, self._names)]
        return {title: at for title in titles if (at := self.named(title)) >= 0}

    def _is_both(self, name: str) -> bool:
        target = self._model.targets.get(name)
        is_output = name in self._model.extras or (target is not None and not target.observed.ndim)
        return is_output and name in self._model.space.all_names and not self._in_form(name, *_FORMS[0])

    def _with_copies(self, name: str) -> list[int]:
        """R, pandas and draws.csv each rename the second column of a name."""
        copies = [f"{name}{ending}" for ending in ("_", ".1") if f"{name}{ending}" not in self._names]
        return self._all_named(name) + [at for copy in copies for at in self._all_named(copy)]

    def _all_named(self, name: str) -> list[int]:
        name = tidy(name)
        if exact := [at for at, header in enumerate(self._headers) if header == name]:
            return exact
        others = self._names - {name}
        for spell in (str.casefold, _as_in_r):
            if spell(name) not in map(spell, others):
                key = spell(name)
                found = [at for at, header in enumerate(self._headers) if header.casefold() == key]
                if found:
                    return found
        return []

    def _only(self, found: Sequence[int]) -> int:
        """Columns of one name must agree."""
        if len(found) > 1:
            copies = [pd.Series(self._table.columns[at]) for at in found]
            if not all(copies[0].equals(other) for other in copies[1:]):
                raise InputError(
                    f"{self._table.place} has the columns {listed(self._headers[at] for at in found)}, which mean the "
                    "same but differ. Delete or rename one."
                )
        return found[0]

    def _scalar(self, name: str) -> int:
        return (self._with_copies(name) or [-1])[-1] if self._is_both(name) else self.named(name)

    def _in_form(self, name: str, before: str, after: str) -> dict[str, list[int]]:
        """The label in each header of this form, with the columns that have it."""
        name, found = tidy(name), dict[str, list[int]]()
        others = self._names - {name}
        stems = [name] + [spell(name) for spell in (str.casefold, _as_in_r) if spell(name) not in map(spell, others)]
        folds: list[Callable[[str], str]] = [str, str.casefold, str.casefold]
        for stem, fold in zip(stems, folds, strict=False):
            start = stem + before
            for at, header in enumerate(self._headers):
                label = header[len(start) : len(header) - len(after)].strip()
                if label and fold(header).startswith(start) and header.endswith(after) and header not in self._names:
                    found.setdefault(label, []).append(at)
            if found:
                break
        return found

    def _cells(self, name: str, target: Target) -> Array:
        shape, needed = target.observed.shape, counted(target).ravel()
        if not shape:
            return np.array(self._scalar(name))
        readings = list(self._readings(name, target))
        whole = [found for found in readings if (found[needed] >= 0).all()]
        if not whole and shape == (1,) and name not in self._model.space.all_names:
            whole = [np.array([self.named(name)])]
        if not whole:
            return max(readings, key=lambda found: (found >= 0).sum()).reshape(shape)
        if whole[0] is not readings[0]:
            for other in whole[1:]:
                for pair in zip(whole[0][needed].tolist(), other[needed].tolist(), strict=True):
                    self._only(pair)
        return whole[0].reshape(shape)

    def _readings(self, name: str, target: Target) -> Iterator[Array]:
        """Each cell's column, under each form in turn."""
        wanted = _cell_labels(target)
        repeats = pd.Series(wanted).groupby(pd.Series(wanted).map(repr)).cumcount().tolist()
        by_position = all(axis is None for axis in target._axes)
        for before, after in _FORMS:
            given = self._in_form(name, before, after)
            found = _find(list(given), wanted, as_in_r=before == ".")
            if by_position and given:
                found = _by_position(list(given), wanted, found, as_in_r=before == ".")
            columns = [*given.values(), [-1]]
            yield np.array([self._nth(columns[at], nth, any(repeats)) for at, nth in zip(found, repeats, strict=True)])

    def _nth(self, columns: list[int], nth: int, labels_repeat: bool) -> int:
        """Cells that share a label share a column, unless each has its own."""
        if not labels_repeat or columns[0] < 0:
            return self._only(columns)
        title = self._headers[columns[0]]
        copies = [at for at, header in enumerate(self._headers) if header in (title + "_" * nth, f"{title}.{nth}")]
        return columns[nth] if nth < len(columns) else (copies or columns)[0]

    def _extra(self, name: str) -> Extra | None:
        given = self._in_form(name, *_FORMS[0]) or self._in_form(name, ".", ".")
        if not given:
            at = self._scalar(name)
            return Extra(np.array(at), None) if at >= 0 else None
        column_of = {tuple(part.strip() for part in label.split(",")): self._only(at) for label, at in given.items()}
        axes = [list(dict.fromkeys(parts)) for parts in zip(*column_of, strict=False)]
        if set(product(*axes)) != set(column_of):
            column_of, axes = {(label,): at[0] for label, at in given.items()}, [list(given)]
        labels: list[Any] = []
        for axis in axes:
            if all(map(str.isdecimal, axis)):
                axis.sort(key=int)
            numbers = [int(label) if label.isdecimal() else label for label in axis]
            labels.append(None if numbers == list(range(len(axis))) else numbers)
        positions = np.array([column_of[cell] for cell in product(*axes)]).reshape(list(map(len, axes)))
        return Extra(positions, None if not any(labels) else labels[0] if len(labels) == 1 else labels)


def _find(given: list[str], wanted: list[tuple[Any, ...]], as_in_r: bool) -> Array:
    """The position of each wanted cell among the given labels, or -1."""
    if not given:
        return np.full(len(wanted), -1)
    parts = len(wanted[0])
    as_texts = _index([", ".join(map(_text, cell)) for cell in wanted])
    as_cells = _index(wanted if parts > 1 else [cell[0] for cell in wanted])
    split = [tuple(_unquoted(part) for part in label.split(",", parts - 1)) for label in given]
    # In R's spelling, ".1" is what became of -1.
    plain = [f"?{label}" if as_in_r and label.startswith(".") else _unquoted(label) for label in given]
    tries = [find_labels(_index(plain), as_texts), find_labels(_index(plain), as_cells)]
    if parts > 1 and len(set(split)) == len(split):
        tries.append(find_labels(_index(split), as_cells))
    position = {label.casefold(): at for at, label in enumerate(given)}
    spellings: list[Callable[[Any], str]] = [_text, str]
    for spell, separator in product(spellings, (", ", ",")) if as_in_r else ():
        spelt = [_dotted(separator.join(map(spell, cell))) for cell in wanted]
        if len(set(spelt)) == len(set(wanted)) and len(position) == len(given):
            tries.insert(0, np.array([position.get(label, -1) for label in spelt]))
    return max(tries, key=lambda found: (found >= 0).sum())


def _by_position(given: list[str], wanted: list[tuple[int, ...]], from_zero: Array, as_in_r: bool) -> Array:
    """R counts from 1. That is clear only where the columns are just as many as the cells."""
    from_one = _find(given, [tuple(at + 1 for at in cell) for cell in wanted], as_in_r)
    beyond = _find(given, [tuple(at + 2 for at in wanted[-1])], as_in_r)[0] >= 0
    if from_one[-1] < 0:
        return from_zero
    # A column past the last position means that the output is longer than its target.
    return from_one if from_zero[0] < 0 and not beyond else np.full(len(wanted), -1)


def _marks_failure(title: str, text: str) -> bool:
    if title == STATUS:
        return bool(_BAD_STATUS.fullmatch(text))
    # A column of numbers named "error" may be a residual, so only words count there.
    is_number = text[:1].isdigit() or text[:1] in "-+."
    return not _NO.fullmatch(text) and (not is_number or (title != "error" and bool(_YES.fullmatch(text))))


def _cell_labels(target: Target) -> list[tuple[Any, ...]]:
    sizes = zip(target._axes, target.observed.shape, strict=True)
    axes = [range(size) if axis is None else axis.tolist() for axis, size in sizes]
    return [sum((each if isinstance(each, tuple) else (each,) for each in cell), ()) for cell in product(*axes)]


def _index(labels: list[Any]) -> pd.Index:
    return pd.Index(labels, dtype=object, tupleize_cols=False)


def _text(label: Any) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return f"{label:.12g}" if isinstance(label, float) else tidy(str(label))


def _dotted(text: str) -> str:
    return re.sub(r"[^\w.]", ".", text).casefold()


def _as_in_r(name: str) -> str:
    """As make.names() rewrites it, in lower case."""
    return _dotted(name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


def _unescaped(header: str) -> str:
    """An apostrophe keeps a spreadsheet from taking a header for a formula."""
    return re.sub(r"^'(?=[-=+@])|^`(?=.*`$)|(?<=.)`$", "", header)


def _unquoted(label: str) -> str:
    return re.sub(r"^(['\"])(.*)\1$", r"\2", label.strip())
