"""The form that every method takes."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.simulators.microsimulation import Microsimulation


@dataclass(frozen=True, kw_only=True)
class Method:
    """A frozen set of options with one entry point. Check the options in `__post_init__`.

    The first line of a method's docstring is its summary in the command line's help and in the docs.
    docs/explanation/architecture.md builds a whole method.

    Example:
        >>> from bayescal.methods.base import Method
        >>> isinstance(bc.methods.AMIS(), Method)
        True
    """

    name: ClassVar[str]
    kind: ClassVar[Literal["posterior", "point"]]
    # Whether it is made for, or adapts to, a simulator that gives another answer on each run.
    handles_noise: ClassVar[bool] = False
    # Whether it gives prior × the mean likelihood of single runs, which a problem with noise="process" asks for.
    _handles_process_noise: ClassVar[bool] = False
    needs_microsimulation: ClassVar[bool] = False
    # Whether it learns from `task.earlier`, and whether it can do with those runs alone, on a budget of 0.
    _takes_earlier_runs: ClassVar[bool] = False
    _needs_simulator: ClassVar[bool] = True
    # Whether a check may take a few of the runs that it has counted on.
    _can_spare_runs: ClassVar[bool] = True

    def _takes_whole_numbers(self) -> bool:
        """Whether a prior may be discrete. A search that relies on slopes or curvature sees only flat steps."""
        return self.kind == "posterior"

    def _run_cap(self, parameters: int, ess: int) -> int:
        """The most runs that it makes when the user gives no `max_runs`."""
        raise NotImplementedError

    def _fit(self, task: Task) -> Fit:
        """Deterministic given `task.rng`, and never dependent on the clock or the workers."""
        raise NotImplementedError


def budget_notice(task: Task, unfinished: str) -> Notice:
    """The warning for a method that its cap on runs cut short.

    Args:
        task: The calibration.
        unfinished: The end of the sentence "The calibration stopped at N runs ...".

    Returns:
        A `max-runs` warning, for the `notices` of a Fit.

    Example:
        >>> from bayescal.methods.base import budget_notice
        >>> def notices(task, kept):
        ...     return () if kept >= task.ess else (budget_notice(task, f"with {kept} draws"),)
    """
    # The samples of lives that some methods take from a Microsimulation are not stored.
    stored = not isinstance(task.evaluator.model.simulator, Microsimulation)
    reuse = "; with store=, the runs so far are reused" if stored else ""
    whose = "max_runs" if task.max_runs else "the method's own cap"
    return Notice(
        "max-runs",
        f"The calibration stopped at {whose} of {task.evaluator.budget:,} runs {unfinished}. "
        f"Give a larger max_runs{reuse}.",
    )
