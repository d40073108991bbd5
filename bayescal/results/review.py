"""The checks that every fit goes through, whatever its method."""

from bayescal.fit import Fit, Task
from bayescal.results.failures import account_for_failures


def review(task: Task, fit: Fit) -> Fit:
    """The fit with the warnings that it has earned. It costs no simulator run."""
    return account_for_failures(task, fit)
