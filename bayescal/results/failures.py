"""What failed runs mean for a fit."""

from dataclasses import replace

from bayescal.errors import Notice
from bayescal.fit import Fit, Task


def account_for_failures(task: Task, fit: Fit) -> Fit:
    ledger = task.evaluator.ledger
    if not ledger.failures:
        return fit
    first = min(ledger.failures)
    params = ", ".join(f"{name}={value:.6g}" for name, value in zip(task.space.names, ledger.x[first], strict=True))
    notice = Notice(
        "failed-runs",
        f"{len(ledger.failures):,} of {ledger.count:,} runs ({100 * len(ledger.failures) / ledger.count:.3g}%) "
        f"failed, and were given zero likelihood. The first, at {params}, gave {ledger.failures[first].message}. "
        "If those parameter sets are possible, mend the simulator; if not, rule them out with constraint=.",
    )
    return replace(fit, notices=(*fit.notices, notice))
