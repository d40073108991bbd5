"""A simulator that the user runs elsewhere. files/runs/rounds.py writes the requests and reads the answers."""

from os import PathLike
from typing import Any, NoReturn

from bayescal.checks import read_path
from bayescal.errors import InputError
from bayescal.problem.outside import SetupError


class Batches:
    """Stands for a simulator that Python cannot call: a job array, a spreadsheet, or another team's model.

    A calibration writes the runs that it needs as a CSV file in `folder`, and raises `RunsNeeded`. Run those rows
    in any way, and save tables of their outputs in the subfolder `done`. The same call then goes on.

    Args:
        folder: Where the requests, the answers and the calibration's record are kept. Give each study its own.

    Example:
        >>> problem = bc.Problem(bc.Batches("work"), {"risk": (0, 1)}, {"cases": bc.targets.Binomial(12, n=100)})
        >>> try:
        ...     bc.calibrate(problem, seed=1)
        ... except bc.RunsNeeded as needed:
        ...     print(needed.path.read_text().splitlines()[0])
        run,seed,risk
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = read_path("folder", folder).absolute()
        if self.folder.is_file():
            raise InputError(
                f"folder is {str(folder)!r}, which is a file. Give a folder. A table of earlier runs goes in runs=."
            )

    def __repr__(self) -> str:
        return f"Batches({str(self.folder)!r})"

    def __call__(self, params: Any = None, **_: Any) -> NoReturn:
        raise self._refusal("This job")

    def _refusal(self, job: str) -> SetupError:
        return SetupError(
            f"{job} needs a simulator that it can call a few runs at a time, and this one is run elsewhere, in "
            "batches. Only calibrate and predict can wait for those."
        )
