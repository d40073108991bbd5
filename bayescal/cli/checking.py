"""`bayescal check`: a study's trial runs."""

from pathlib import Path
from typing import Any

from bayescal.cli.terminal import Status, notes_shown, say, warnings_kept_for_later
from bayescal.files.study.reader import open_study
from bayescal.preflight.check import check
from bayescal.preflight.findings import targets_as_read


def check_study(path: Path, overrides: dict[str, Any]) -> Status:
    with notes_shown(), open_study(path, overrides) as study:
        plan, model = study.plan, study.problem._model
        # Before any run, so that it helps with an output that does not match.
        say(f"{targets_as_read(model)}\n")
        with warnings_kept_for_later():
            found = check(study.problem, seed=plan.seed, workers=plan.workers, timeout=plan.timeout)
    say(found._findings([(each.method, each.limits) for each in plan.calibrations]))
    return Status.NOT_TO_BE_TRUSTED if found.unreachable else Status.DONE
