"""Why a search ended without an optimum."""

import numpy as np

from bayescal.checks import listed
from bayescal.errors import Notice
from bayescal.fit import Task
from bayescal.methods.base import budget_notice
from bayescal.methods.search.surface import Surface


def unconverged_notice(task: Task, surface: Surface) -> Notice:
    if surface.ran_out or not surface.remaining:
        culprits = listed(name for name, count in task.evaluator.ruled_out_by.items() if count)
        if culprits and surface.best is not None and np.isinf(surface.best.values[0]):
            return budget_notice(task, f"while the target {culprits} had ruled out every set")
        return budget_notice(task, "before its search had ended")
    text = (
        "The search ended without reaching an optimum. Run it again with start= at this estimate, try another "
        "method, or look for jumps in the simulator's outputs."
    )
    return Notice("not-converged", text)
