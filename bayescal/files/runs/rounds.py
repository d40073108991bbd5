"""A calibration through `Batches`: the runner that answers from the folder, and asks for what the folder lacks.

Going on is replaying: the method starts again from its seed, and asks for the same runs as before. An answer is used
only for a call with the very seed and parameter values that were recorded for it. On another machine, or with other
libraries, rounding can lead a method to ask for others. It then starts a new attempt, which learns from every answer.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Generator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescal.checks import listed
from bayescal.errors import InputError, RunsNeeded
from bayescal.evaluation.progress import Progress
from bayescal.evaluation.seeds import Seeds
from bayescal.files.runs.answers import Answers
from bayescal.files.runs.columns import needed_titles
from bayescal.files.runs.record import Record, Round
from bayescal.files.runs.requests import own_title, request_table, write_once
from bayescal.files.runs.stored import RawRuns
from bayescal.numerics.arrays import Array
from bayescal.problem.model import Call, Model, Outcome

# Each study numbers its runs from its own point in this range, so that another study's answers show as such. Numbers
# of six digits come through "%g", awk and R's print() whole.
_FIRST_RUNS = range(100_001, 900_000)
# Parameter values count as the recorded ones within this share of their size and of their prior's spread.
_RTOL = 1e-9
_MOST_REMARKS = 5


class StartAfresh(Exception):
    """The replay cannot use the answers as they are. Call `Rounds.next_attempt`, and calibrate again."""


class Rounds:
    """One job's use of a folder of batches.

    Args:
        settings: All that decides the job's runs besides the problem and the seed, as text.
        can_learn: Whether the job can start afresh from earlier runs.
    """

    def __init__(self, folder: Path, model: Model, seed: int, settings: str, can_learn: bool = False) -> None:
        self._model, self._seed, self._can_learn = model, seed, can_learn
        self._record, self._is_prediction = Record(folder), settings == "predict"
        self._record.require_parameters(model.space.all_names)
        self._answers = Answers(self._record, model)
        self._answers.keep()
        self._study = _digest(_problem_text(model), seed)
        self._job = _digest(self._study, settings)
        self._by_seed: dict[tuple[int, int | None], list[tuple[int, Round]]] = defaultdict(list)
        for each in self._record.rounds:
            for run, run_seed in zip(each.runs, each.seeds, strict=True):
                self._by_seed[run_seed, each.n].append((run, each))
        # Resume the latest attempt that has an answer. One that another machine only began is passed over.
        begun = [each for each in self._record.rounds if each.job == self._job and any(map(self._has, each.runs))]
        self._attempt = max((each.attempt for each in begun), default=0)
        self._used: set[int] = set()
        self._note = ""
        self.progress: Progress | None = None

    @property
    def seeds(self) -> Seeds:
        """Each attempt has its own, so that its runs are independent of those that it learns from."""
        return Seeds(int(_digest(self._seed, self._attempt), 16) if self._attempt else self._seed)

    @property
    def rounds_used(self) -> int:
        used = self._used.union(self._learnt_from)
        return sum(not used.isdisjoint(each.runs) for each in self._record.rounds)

    def learnt(self) -> list[RawRuns]:
        """The answers that this attempt takes as earlier runs."""
        return [self._answers.as_earlier_runs(runs)] if (runs := self._learnt_from) else []

    def next_attempt(self) -> None:
        self._attempt, self._used = self._attempt + 1, set()

    def require_answers(self) -> None:
        """Raise RunsNeeded at once, with no replay, if some of this attempt's last round has no answer."""
        for last in self._own[-1:]:
            # A later round shows that the user has moved on, and the replay will tell what is still needed.
            if last is self._record.rounds[-1] and (missing := [run for run in last.runs if not self._has(run)]):
                raise self._request(missing)

    def execute(self, calls: Sequence[Call]) -> Generator[tuple[int, Outcome], None, None]:
        columns = self._model.space.columns(np.concatenate([call.x for call in calls]))
        names = self._record.parameters if self._record.rounds else self._model.space.all_names
        values = np.column_stack([columns[name] for name in names]).astype(float)
        runs = self._recorded_runs(calls, values, names)
        if new := [at for at, run in enumerate(runs) if run is None]:
            self._require_no_better_use_of_answers(runs)
            added = self._add_round([calls[at] for at in new], values[new], len(calls))
            runs = [*(run for run in runs if run is not None), *added.runs]
        found = [run for run in runs if run is not None]
        if missing := sorted(run for run in found if not self._has(run)):
            raise self._request(missing)
        self._used.update(found)
        for at, run in enumerate(found):
            yield at, self._answers.outcome(run)

    # Finding the answers.

    def _has(self, run: int) -> bool:
        return run in self._answers

    @property
    def _own(self) -> list[Round]:
        return [each for each in self._record.rounds if (each.job, each.attempt) == (self._job, self._attempt)]

    @property
    def _learnt_from(self) -> list[int]:
        if not self._attempt:
            return []
        return list(filter(self._has, self._own[0].learnt_from)) if self._own else self._answers.runs

    def _recorded_runs(self, calls: Sequence[Call], values: Array, names: Sequence[str]) -> list[int | None]:
        space = self._model.space
        spreads = dict(zip(space.names, space.spreads, strict=True))
        slack = _RTOL * np.minimum(np.abs(values), [spreads.get(name, np.inf) for name in names])
        slack += 4 * np.spacing(np.abs(values))
        # With common random numbers, a whole design shares one seed.
        recorded: dict[tuple[int, int | None], Array] = {}
        runs: list[int | None] = []
        for call, own, allowed in zip(calls, values, slack, strict=True):
            candidates = self._by_seed.get(key := (call.seed, call.n), [])
            if key not in recorded:
                rows = [each.values[run - each.first_run] for run, each in candidates]
                recorded[key] = np.reshape(rows, (-1, len(names)))
            same = np.flatnonzero((np.abs(recorded[key] - own) <= allowed).all(axis=1))
            runs.append(candidates[same[0]][0] if len(same) else None)
        return runs

    def _require_no_better_use_of_answers(self, runs: list[int | None]) -> None:
        """Before asking for new runs, see that no answers are about to go to waste."""
        used = self._used.union(self._learnt_from, runs)
        # A faithful replay uses all of its own rounds before it needs another.
        strayed = next((each for each in self._own if not used.issuperset(each.runs)), None)
        spare = len(set(self._answers.runs) - used)
        if strayed and spare:
            self._note = (
                f"On replay, the calibration did not ask for the same runs in round {strayed.number} as before. That "
                "happens on another machine, with other versions of the libraries, or after an answer was corrected."
            )
        elif not self._own and not self._attempt and spare > len(self._used) and not self._is_prediction:
            self._note = "The folder holds answers that were asked for with other settings."
        else:
            return
        if self._can_learn:
            self._note += (
                f" Nothing is lost: it starts afresh, and learns from all {len(self._answers.runs):,} answers."
            )
            raise StartAfresh
        self._note += " The answers are kept, but this method cannot learn from them. 'amis' and 'emulator' can."

    # Asking.

    def _add_round(self, calls: list[Call], values: Array, batch: int) -> Round:
        record, left = self._record, self.progress.runs_left if self.progress else None
        first_run = record.runs.stop or _FIRST_RUNS[int(self._study, 16) % len(_FIRST_RUNS)]
        added = Round(
            number=len(record.rounds) + 1,
            job=self._job,
            attempt=self._attempt,
            learnt_from=[] if self._own else self._learnt_from,
            first_run=first_run,
            seeds=[call.seed for call in calls],
            n=calls[0].n,
            values=values.tolist(),
            runs_left=None if left is None else max(round(left) - batch, 0),
        )
        record.begin(self._seed, self._model.space.all_names)
        record.add(added)
        return added

    def _request(self, runs: list[int]) -> RunsNeeded:
        record, model = self._record, self._model
        last = next(each for each in record.rounds if runs[-1] in each.runs)
        rows = np.array(runs) - record.runs.start
        params = dict(zip(record.parameters, record.values()[rows].T, strict=True))
        table = request_table(model, runs, record.seeds()[rows], last.n, params)
        whole = runs == list(last.runs)
        try:
            (record.folder / "done").mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{record.folder / 'done'} cannot be made a folder ({error.strerror}). Move it.") from None
        titles = [own_title("run", model), *needed_titles(model)]
        header = write_once(pd.DataFrame(columns=titles), record.folder / "columns.csv")
        path = write_once(table, record.folder / f"round-{last.number:02}{'' if whole else '-rest'}.csv")
        remarks = self._answers.remarks
        lines = [
            self._note,
            f"Round {last.number} needs {len(runs):,} {'' if whole else 'more '}run{'s' * (len(runs) > 1)}: {path}",
            f"Run each row, and save the outputs in {record.folder / 'done'}, in any number of tables. Each needs the "
            f"columns in {header.name}: {listed(titles, 4)}. Write NA for a run that fails. Then call again.",
            _forecast(last, adaptive=self._can_learn),
            *remarks[:_MOST_REMARKS],
            f"{len(remarks) - _MOST_REMARKS:,} more files or rows were not used." * (len(remarks) > _MOST_REMARKS),
        ]
        return RunsNeeded("\n".join(filter(None, lines)), path)


def remembered_seed(folder: Path) -> int | None:
    """The seed of the first calibration that asked for runs in this folder."""
    record = Record(folder)
    return record.seed if record.rounds else None


def _forecast(last: Round, adaptive: bool) -> str:
    """A method's own estimate of the runs left assumes that all goes well, so it gives the low end of a range."""
    if last.runs_left is None:
        return ""
    rounds = math.ceil(last.runs_left / len(last.runs))
    if rounds:
        return f"After it, expect {rounds} to {2 * rounds + 1} more rounds."
    return (
        "This may be the last round, but checks can take a few more."
        if adaptive
        else "This is expected to be the last round."
    )


def _problem_text(model: Model) -> str:
    """The priors and the data, to few enough digits that every machine writes the same."""
    space = model.space
    numbers: list[Any] = [space.medians, space.spreads, list(space.fixed.values())]
    for target in model.targets.values():
        numbers += [target.observed, target.weight, *target._constants().values()]
    rounded = [[f"{each:.6g}" for each in np.ravel(part).astype(np.float32).tolist()] for part in numbers]
    return repr((space.all_names, [(name, each._family) for name, each in model.targets.items()], rounded, model.n))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:15]
