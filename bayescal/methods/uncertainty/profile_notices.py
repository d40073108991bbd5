"""The reasons to doubt a profile."""

from bayescal.checks import listed
from bayescal.errors import Notice
from bayescal.methods.noise import noise_notice
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.estimate import Estimate
from bayescal.methods.uncertainty.profile_curves import Curve
from bayescal.methods.uncertainty.profiling import Profiler

_MOST_UNCONVERGED = 0.05


def profile_notices(surface: Surface, best: Estimate, profiler: Profiler, curves: dict[int, Curve]) -> list[Notice]:
    by_name = {surface.space.names[axis]: curve for axis, curve in curves.items()}
    notices = []
    if names := [name for name, curve in by_name.items() if "unfinished" in curve.ends]:
        code, remedy = (
            ("not-converged", "Use a posterior method") if surface.remaining else ("max-runs", "Give a larger max_runs")
        )
        notices.append(Notice(code, f"The profile of {listed(names)} is unfinished, so an end is NaN. {remedy}."))
    if profiler.met_a_lower or profiler.unconverged > _MOST_UNCONVERGED * profiler.refits:
        text = "Refits along the profiles reached no optimum, so the intervals may be wrong. Use a posterior method."
        notices.append(Notice("not-converged", text))
    if names := [name for name, curve in by_name.items() if curve.flat]:
        text = (
            f"The profile of {listed(names)} is flat, or stays below the cutoff without end, so the targets give no "
            "single estimate. Fix a parameter, or add a target that informs it."
        )
        notices.append(Notice("not-identified", text))
    if split := {name: curve.pieces for name, curve in by_name.items() if len(curve.pieces) > 1}:
        pieces = "; ".join(
            f"{name!r} in " + " or ".join(f"({lower:.4g}, {upper:.4g})" for lower, upper in each)
            for name, each in split.items()
        )
        text = f"Separate optima split the confidence set: {pieces}. The table's interval spans the gaps."
        notices.append(Notice("several-optima", text))
    failures = surface.evaluator.ledger.failures
    if failures and any(walk.ends_at == "wall" for walk in profiler.walks):
        text = (
            f"{len(failures):,} runs failed, and an interval may end there and not where the fit does. The first gave "
            f"{next(iter(failures.values())).message.rstrip('.')}. Mend the simulator."
        )
        notices.append(Notice("failed-runs", text))
    if best.noise is not None:
        harm = "the profiles are those of quadratics fitted to its outputs near the estimate, and approximate"
        notices.append(noise_notice(best.noise, 0.1 * profiler.scales.min(), harm, "objective"))
    return notices
