"""The runs of a store, whatever priors, fixed values and further outputs they were made with."""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayescal.checks import listed
from bayescal.errors import InputError
from bayescal.evaluation.store.database import Database
from bayescal.evaluation.store.series import FAILED, WORKED, Description, Index, _serves
from bayescal.numerics.arrays import Array
from bayescal.problem.model import Model
from bayescal.problem.outputs import Labels


@dataclass(frozen=True)
class RawRuns:
    """Runs as a source holds them: a column for each parameter that it knows, and NaN outputs where a run failed."""

    params: dict[str, Array]
    outputs: dict[str, Array]
    labels: Labels

    def __len__(self) -> int:
        return len(next(iter(self.params.values())))


def stored_runs(path: Path, model: Model) -> list[RawRuns]:
    """Each series that has the model's parameters and the cells of its targets."""
    worked, failed, misfits = list[RawRuns](), list[RawRuns](), list[str]()
    with Database(path) as database:
        query = "SELECT id, description, checksum FROM series"
        for number, text, checksum in database.read(lambda sql: sql.execute(query).fetchall()):
            if not isinstance(text, str) or zlib.crc32(text.encode()) != checksum:
                raise database.damaged(f"the description of series {number} does not match its checksum")
            description = json.loads(text)
            if misfit := _misfit(description, model):
                misfits.append(misfit)
            else:
                (worked if description["outputs"] else failed).append(_series(database, number, description, model))
        if not worked:
            why = f"its runs {misfits[-1]}" if misfits else "none has worked"
            raise InputError(
                f"{database} holds no runs that suit this problem: {why}. Give the store of a calibration of the same "
                "model, with the same cells in its targets."
            )
    for part in failed:
        forms = worked[0].outputs.items()
        outputs = {name: np.full((len(part), *values.shape[1:]), np.nan) for name, values in forms}
        worked.append(RawRuns(part.params, outputs, worked[0].labels))
    return worked


def _misfit(description: Description, model: Model) -> str:
    stored, known = description["outputs"], description["parameters"]
    lacking = [name for name in model.space.varying if name not in known["names"]]
    if stored:
        lacking += [
            name for name, each in model.targets.items() if name not in stored or not _serves(stored[name], each)
        ]
    foreign = [name for name in known["names"] if name not in (*model.space.all_names, *known["fixed"])]
    return f"lack {listed(lacking)}" if lacking else f"also vary {listed(foreign)}" if foreign else ""


def _series(database: Database, number: int, description: Description, model: Model) -> RawRuns:
    known, stored = description["parameters"], description["outputs"]
    remainders = known.get("remainders", {})
    free = [name for name in known["names"] if name not in known["fixed"] and name not in remainders]
    index = Index(database, [number])
    ids = index.ids(number, WORKED if stored else FAILED).tolist()
    # One bad set fails a whole block, which says nothing of the others.
    rows = [row for row in index.rows(ids).values() if stored or len(row.parameters) == 8 * len(free)]
    x = np.frombuffer(b"".join(row.parameters for row in rows), "<f8").reshape(-1, len(free))
    params = dict(zip(free, x.T, strict=True)) | {name: np.full(len(x), each) for name, each in known["fixed"].items()}
    params |= {name: 1 - x[:, others].sum(axis=1) for name, others in remainders.items()}
    # A row holds one output for all the sets of its block, and then the next output.
    blocks = [(len(row.parameters) // (8 * len(free)), np.frombuffer(row.outputs, "<f8")) for row in rows]
    outputs, labels, start = {}, {}, 0
    for name, form in stored.items():
        end = start + int(np.prod(form["shape"]))
        validates = name in model.validation and _serves(form, model.validation[name])
        if name in model.targets or validates or (name in model.extras and "labels" in form):
            cells = [numbers[sets * start : sets * end] for sets, numbers in blocks]
            outputs[name] = np.concatenate([np.empty(0), *cells]).reshape(len(x), *form["shape"])
        if name in model.extras and form.get("labels") is not None:
            labels[name] = form["labels"]
        start = end
    return RawRuns(params, outputs, labels)
