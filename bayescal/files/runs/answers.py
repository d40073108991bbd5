"""The answers in a folder of batches: the user's tables in `done`, and our copies of them in `record`.

The copies mean that a file may be overwritten or removed once it has been read. Where a file in `done` differs from
a copy, the user has corrected it, and the file counts.
"""

import re
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from bayescal.errors import InputError
from bayescal.files.runs.columns import STATUS, ColumnMatch, all_targets, cell_titles, header_score, output_names
from bayescal.files.runs.reading import read_tables
from bayescal.files.runs.record import Record
from bayescal.files.runs.requests import own_title, short_seeds, write_once
from bayescal.files.runs.stored import RawRuns
from bayescal.files.runs.table import RunTable, marks_failure, marks_lost_run
from bayescal.files.sheet import shown
from bayescal.files.tables.numerals import possible_values
from bayescal.numerics.arrays import Array
from bayescal.numerics.rounding import rounding_errors
from bayescal.problem.model import Failure, Model, Outcome
from bayescal.problem.outputs import Labels, in_known_order, label_axes
from bayescal.targets.collection import counted

# Hidden files, Excel's locks, and the names under which files are written before they are moved into place.
_NOT_AN_ANSWER = re.compile(
    r"(?i)\..*|~\$.*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload))|thumbs\.db|desktop\.ini"
)
# Two answers for one run are the same if one is the other rounded, to three digits or more.
_COARSEST_ROUNDING = 5e-3
# An answer that rounding has moved by this share gives way to one with more digits. A finer one stays, since any
# change costs further rounds.
_COARSE = 5e-5
# A copy of a parameter may have been through single precision.
_SINGLE_PRECISION = 1e-6
# Empty rows at a table's end are taken to be unfinished, if failures would give as many by a smaller chance than this.
_CHANCE = 1e-3
# One or two rows with an empty cell are just runs that failed.
_FEWEST_FOR_A_PATTERN = 3


@dataclass(frozen=True)
class _Source:
    """A table's answers. `cells` has a row for each, with the outputs side by side."""

    place: str
    cells: Array

    @cached_property
    def errors(self) -> Array:
        return np.column_stack([rounding_errors(column) for column in self.cells.T])


@dataclass(frozen=True)
class _AnsweredRun:
    source: _Source
    at: int
    row: int
    failed: bool
    # It failed by a timeout or a crash.
    lost: bool

    @property
    def cells(self) -> Array:
        return self.source.cells[self.at]

    def refines(self, other: "_AnsweredRun") -> bool:
        """Whether this is the same answer as `other` with more digits, or the same failure with its cause."""
        if self.failed or other.failed:
            return self.lost and not other.lost
        if np.array_equal(self.cells, other.cells, equal_nan=True):
            return False
        own, others = self.source.errors[self.at], other.source.errors[other.at]
        return bool(((own < others) & (np.abs(self.cells - other.cells) > _COARSE * np.abs(self.cells))).any())

    def __str__(self) -> str:
        return f"{self.source.place}, row {self.row}"


class Answers:
    """Every answer so far, by run number. `remarks` says which files or rows could not be used."""

    def __init__(self, record: Record, model: Model) -> None:
        self._record, self._model = record, model
        self._run_title = own_title("run", model)
        self._values, self._seeds = record.values(), short_seeds(record.seeds())
        self._shapes = {key: target.observed.shape for key, (_, target) in all_targets(model).items()}
        self._labels: Labels = {}
        self.remarks: list[str] = []
        self._kept: dict[int, _AnsweredRun] = {}
        copies = {int(found[1]): file for file in record.path.glob("*") if (found := _copy_number(file.name))}
        self._copies = max(copies, default=0)
        for number in sorted(copies):
            self._kept.update(self._read(copies[number], ours=True))
        given: dict[int, _AnsweredRun] = {}
        for file in _files_in(record.folder / "done"):
            for run, answer in self._read(file, ours=False):
                first = given.setdefault(run, answer)
                if first is not answer and (how := self._difference(first, answer) and self._difference(answer, first)):
                    raise InputError(
                        f"Run {run} has two different answers: {how}. One is in {answer}, and the other in "
                        f"{first}. Take the wrong one out, and call again."
                    )
                given[run] = answer if answer.refines(first) else first
        self._new = {
            run: each
            for run, each in given.items()
            if (kept := self._kept.get(run)) is None or self._difference(kept, each) or each.refines(kept)
        }
        self._all = self._kept | self._new

    def __contains__(self, run: int) -> bool:
        return run in self._all

    @property
    def runs(self) -> list[int]:
        return sorted(self._all)

    def outcome(self, run: int) -> Outcome:
        answer = self._all[run]
        if answer.lost:
            return Outcome({}, Failure("crash", "an answer that is marked as timed out, killed or crashed"))
        if answer.failed:
            return Outcome({}, Failure("error", "an answer that is marked as failed, or that lacks a number"))
        return Outcome(self._by_name(answer.cells[None]), None, self._labels or None)

    def as_earlier_runs(self, runs: list[int]) -> RawRuns:
        values = self._values[np.array(runs, dtype=int) - self._record.runs.start]
        values[[self._all[run].lost for run in runs]] = np.nan
        params = dict(zip(self._record.parameters, values.T, strict=True))
        return RawRuns(params, self._by_name(self._matrix([self._all[run] for run in runs])), self._labels)

    def keep(self) -> None:
        """Copy the answers that are new."""
        if self._new:
            table = pd.DataFrame(self._matrix(list(self._new.values())), columns=self._titles())
            # A validation target may share cells with one that is fitted.
            table = table.loc[:, ~table.columns.duplicated()]
            table = table.astype(object).where(table.notna(), "NA") if table.isna().any(axis=None) else table.copy()
            if any(each.lost for each in self._new.values()) and own_title(STATUS, self._model) == STATUS:
                table[STATUS] = ["crashed" if each.lost else "ok" for each in self._new.values()]
            table.insert(0, self._run_title, list(self._new))
            write_once(table, self._record.path / f"answers-{self._copies + 1:02}.csv")

    # One file.

    def _read(self, file: Path, ours: bool) -> list[tuple[int, _AnsweredRun]]:
        names = (self._run_title, *self._model.space.all_names, *output_names(self._model))
        try:
            tables = read_tables(file, partial(header_score, names), keep_text=True)
        except InputError as error:
            self.remarks.append(str(error))
            return []
        matches = [(table, ColumnMatch(table, self._model)) for table in tables]
        numbered = [(table, match) for table, match in matches if match.named(self._run_title) >= 0]
        for table, match in () if numbered else matches:
            if len(table) and not self._lacking(match):
                raise InputError(
                    f"{table.place} has no column {self._run_title!r}, so its rows cannot be told apart. "
                    "Copy that column from the request."
                )
        if not numbered:
            self.remarks.append(f"{file} was passed over, since it has no column {self._run_title!r}.")
        # A workbook may have the request on one sheet, and the answers on another.
        whole = [(table, match) for table, match in numbered if not self._lacking(match)]
        places = {table.place for table, _ in whole}
        # Copies that were made for other targets are of no use now.
        chosen = whole if ours else [each for each in numbered if not whole or each[0].place in places]
        return [answer for table, _ in chosen for answer in self._answers_in(table)]

    def _lacking(self, match: ColumnMatch) -> list[str]:
        return [*match.lacking(), *(name for name in self._model.extras if name not in match.extras)]

    def _answers_in(self, table: RunTable) -> list[tuple[int, _AnsweredRun]]:
        if table.ends_cut_short():
            self.remarks.append(
                f"{table.place}, row {table.rows[-1]}: it seems cut short, so it was not used. If it is whole, end it "
                "with a line break."
            )
            table = table.without_last_row()
        match = ColumnMatch(table, self._model)
        found = self._ragged_failures(table, match.named(self._run_title))
        if not len(table):
            self.remarks += [] if table.ragged else [f"{table.place} has no whole row below its header."]
            return found
        runs, marked = self._run_numbers(table, match), match.marked_failed()
        if (lacking := self._lacking(match)) and len(marked) < len(table):
            raise match.complaint(lacking)
        failed, cells = np.isin(np.arange(len(table)), list(marked)), np.empty((len(table), 0))
        if not lacking:
            self._require_no_empty_column(table, match, ~failed)
            outputs = self._in_known_form(table, match)
            failed |= np.any([self._model.targets.unusable(name, outputs) for name in self._model.targets], axis=0)
            cells = np.hstack([outputs[name].reshape(len(table), -1) for name in self._shapes])
            if not self._model.targets:
                failed |= np.isnan(cells).all(axis=1)
            runs = runs[: len(runs) - self._unfinished_rows(table, match, failed, marked)]
        source, lost = _Source(table.place, cells), match.lost_rows() if failed.any() else set()
        rows = zip(runs.tolist(), table.rows.tolist(), failed.tolist(), strict=False)
        return found + [
            (run, _AnsweredRun(source, at, row, bad, bad and at in lost))
            for at, (run, row, bad) in enumerate(rows)
            if run >= 0
        ]

    def _ragged_failures(self, table: RunTable, at: int) -> list[tuple[int, _AnsweredRun]]:
        """A script may write just the run's number and "failed". Any other row of the wrong length is not used."""
        found, others = [], []
        for row in table.ragged:
            run = possible_values(row[at]).get(".", -1)
            short = len(row.cells) < len(table.headers)
            if short and run % 1 == 0 and int(run) in self._record.runs and marks_failure(row.filled[-1]):
                source, lost = _Source(table.place, np.empty((1, 0))), marks_lost_run(row.filled[-1])
                found.append((int(run), _AnsweredRun(source, 0, row.number, True, lost)))
            else:
                others.append(row)
        if others:
            more = f", nor were {len(others) - 1:,} more like it" if len(others) > 1 else ""
            self.remarks.append(
                f"{table.place}, row {others[0].number}: it has {len(others[0].cells)} cells where the header has "
                f"{len(table.headers)}, as in a half-written file. It was not used{more}."
            )
        return found

    def _run_numbers(self, table: RunTable, match: ColumnMatch) -> Array:
        """Each row's run, once it is known to be one of ours; -1 for a row that has neither a run nor outputs."""
        at, asked = match.named(self._run_title), self._record.runs
        numbers = table.numbers([at], whole=True)[:, 0]
        spare = np.isnan(numbers) & _blank(table, match)
        if (foreign := ~spare & ~np.isin(numbers, asked)).any():
            row = int(foreign.argmax())
            ours = f"its runs are numbered {asked.start} to {asked.stop - 1}" if asked else "it has asked for none yet"
            raise table.error(
                row,
                f"run {shown(table.columns[at][row])} is not one of this study's: {ours}. If the file belongs to "
                "another study, move it out of the folder. Otherwise copy the request's numbers, unrounded.",
            )
        runs = np.where(spare, -1, np.nan_to_num(numbers)).astype(np.int64)
        self._require_the_same_inputs(table, match, runs)
        return runs

    def _require_the_same_inputs(self, table: RunTable, match: ColumnMatch, runs: Array) -> None:
        """Any copies of the request's columns must hold what was asked for, but for rounding."""
        rows, seed = np.maximum(runs - self._record.runs.start, 0), own_title("seed", self._model)
        asked = {name: (match.parameter(name), self._values[:, at]) for at, name in enumerate(self._record.parameters)}
        for name, (at, values) in (asked | {seed: (match.named(seed), self._seeds)}).items():
            if at < 0 or (runs < 0).all():
                continue
            given, wanted = table.numbers([at], whole=name == seed)[:, 0], values[rows]
            apart = (np.abs(given - wanted) > _SINGLE_PRECISION * np.abs(wanted)) & (runs >= 0)
            # Twice the error of rounding, since some programs cut digits off.
            if apart.any() and (apart := apart & (np.abs(given - wanted) > _slack(given))).any():
                row = int(apart.argmax())
                raise table.error(
                    row,
                    f"it has {name} = {given[row]:.10g}, but run {runs[row]} was asked for with {wanted[row]:.10g}. "
                    "The answer belongs to another study, or the rows were mixed up. Move the file out of the folder, "
                    "or rename that column if it means something else.",
                )

    def _require_no_empty_column(self, table: RunTable, match: ColumnMatch, unmarked: Array) -> None:
        """An output that was forgotten must not make every run a failure."""
        rows = unmarked & ~_blank(table, match)
        for name, target in self._model.targets.items() if rows.sum() >= _FEWEST_FOR_A_PATTERN else ():
            for at in match.targets[name][counted(target)].tolist():
                if (table.columns[at][rows].astype(object) == "").all():
                    raise InputError(
                        f"{table.place} has nothing under {table.headers[at]!r}, though its runs have other outputs. "
                        "Fill that column in, or write NA there if they all failed."
                    )

    def _in_known_form(self, table: RunTable, match: ColumnMatch) -> dict[str, Array]:
        outputs = in_known_order(match.outputs(), match.labels, self._labels)
        for name in self._model.extras:
            shape = outputs[name].shape[1:]
            if self._shapes.setdefault(name, shape) != shape or (name in self._labels) != (name in match.labels):
                raise InputError(f"{table.place} has other cells of {name!r} than earlier answers. Give all the same.")
        return outputs

    def _unfinished_rows(self, table: RunTable, match: ColumnMatch, failed: Array, marked: dict[int, str]) -> int:
        """pandas writes a failed run's NaN as nothing, and so does a spreadsheet that has not got that far."""
        blank = _blank(table, match) & ~np.isin(np.arange(len(table)), list(marked))
        before = int(np.flatnonzero(~blank).max(initial=-1)) + 1
        tail, share = len(table) - before, (failed[:before].sum() + 1) / (before + 2)
        is_the_request = any(match.parameter(name) >= 0 for name in self._record.parameters)
        if tail < _FEWEST_FOR_A_PATTERN or share**tail > _CHANCE or not (before or is_the_request):
            return 0
        self.remarks.append(
            f"{table.place}: its last {tail:,} rows have no outputs, so it seems unfinished. If those runs failed, "
            "write NA for their outputs."
        )
        return tail

    # The outputs side by side.

    def _difference(self, one: _AnsweredRun, other: _AnsweredRun) -> str:
        if one.failed or other.failed:
            return "" if one.failed == other.failed else "it failed, and it worked"
        if np.array_equal(one.cells, other.cells, equal_nan=True):
            return ""
        errors = np.maximum(one.source.errors[one.at], other.source.errors[other.at])
        slack = np.minimum(1.01 * errors, _COARSEST_ROUNDING * np.abs(one.cells))
        apart = ~np.isclose(other.cells, one.cells, rtol=1e-12, atol=np.nan_to_num(slack, posinf=0), equal_nan=True)
        needed = np.array([cell for target in self._model.targets.values() for cell in counted(target).ravel()], bool)
        apart[: len(needed)] &= needed
        # An answer that leaves out a cell that is not fitted does not contradict one that has it.
        apart &= ~np.isnan(other.cells)
        at = int(apart.argmax())
        return f"{self._titles()[at]} is {one.cells[at]:.10g} and {other.cells[at]:.10g}" if apart.any() else ""

    def _matrix(self, answers: list[_AnsweredRun]) -> Array:
        cells = np.full((len(answers), len(self._titles())), np.nan)
        for at, answer in enumerate(answers):
            if not answer.failed:
                cells[at] = answer.cells
        return cells

    def _by_name(self, cells: Array) -> dict[str, Array]:
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(cells, ends[:-1], axis=1), strict=True)
        return {name: np.ascontiguousarray(part).reshape(len(cells), *shape) for (name, shape), part in parts}

    def _titles(self) -> list[str]:
        targets = all_targets(self._model)
        titles = [title for name, target in targets.values() for title in cell_titles(name, target)]
        for name, shape in list(self._shapes.items())[len(targets) :]:
            axes = label_axes(self._labels[name], shape) if name in self._labels else [None] * len(shape)
            labels = [
                range(size) if axis is None or axis.labels is None else axis.labels
                for axis, size in zip(axes, shape, strict=True)
            ]
            titles += [f"{name}[{', '.join(map(str, cell))}]" if cell else name for cell in product(*labels)]
        return titles


def _slack(given: Array) -> Array:
    """A column of zeros shows no rounding, yet may be what is left of small numbers."""
    return 2.01 * rounding_errors(given) if np.nan_to_num(given).any() else np.full(len(given), 0.005)


def _blank(table: RunTable, match: ColumnMatch) -> Array:
    """The rows with nothing at all under the targets' columns, or for a scenario under its outputs'."""
    columns = list(match.targets.values()) or [extra.positions for extra in match.extras.values()]
    positions = [at for each in columns for at in each.ravel().tolist() if at >= 0]
    empty = [column == "" for column in (table.columns[at].astype(object) for at in positions)]
    return np.asarray(np.all([np.ones(len(table), bool), *empty], axis=0))


def _files_in(done: Path) -> list[Path]:
    def wanted(file: Path) -> bool:
        return file.is_file() and not any(map(_NOT_AN_ANSWER.fullmatch, file.relative_to(done).parts))

    return sorted(filter(wanted, done.rglob("*")), key=Path.as_posix)


def _copy_number(name: str) -> re.Match[str] | None:
    return re.fullmatch(r"answers-(\d+)(-\d+)?\.csv", name)
