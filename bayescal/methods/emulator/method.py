"""The public class `Emulator`, and the result that it makes from the last wave's emulator."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from bayescal.checks import listed, one_of
from bayescal.errors import Notice
from bayescal.fit import Fit, Task, in_chains
from bayescal.methods.amis.sampler import Sample
from bayescal.methods.base import Method, budget_notice
from bayescal.methods.emulator.posterior import EmulatedPosterior
from bayescal.methods.emulator.surrogate import SimulatorSurrogate
from bayescal.methods.emulator.training import inputs_of, most_useful
from bayescal.methods.emulator.validation import TOLERANCE, history
from bayescal.methods.emulator.waves import Waves, most_runs
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.threads import one_thread
from bayescal.surrogates.gaussian_process import ComponentProcesses
from bayescal.surrogates.scales import NOISE_SOFTNESS, SOFTNESS, Link, totals
from bayescal.targets.objectives import OBJECTIVES, Objective

# Limits of the differential evolution for the point estimate. It starts in the posterior, so needs no more.
_GENERATIONS, _MOST_POPULATION = 200, 64
# It stops at this spread of log-likelihoods in its population, far below the emulator's own error.
_PRECISION = 1e-5
# This normal score is within a billionth of a range from its end.
_AT_A_BOUND = 6.0
# The objective's value where the search may not go. It is finite, since SciPy takes the population's sd.
_EXCLUDED = 1e100

# The emulator's error in any cell, as a share of that cell's posterior sd. It would add 3% to that sd.
_MOST_ERROR = 0.25
# Emulated output values in a result: 200 MB.
_MOST_VALUES = 25_000_000

# It stops early only once its errors are this far inside the tolerance.
_GOAL = TOLERANCE / 4


@dataclass(frozen=True, kw_only=True)
class Emulator(Method):
    """A posterior from about 60 runs a parameter, through Gaussian processes that stand in for the simulator.

    Runs are made in batches, called waves, which concentrate on the posterior. The emulator predicts each wave
    before it is run, and the result has converged only if those predictions were accurate. It stops once they are,
    or at `max_runs`. See Kennedy and O'Hagan (2001), and Higdon, Gattiker, Williams and Rightley (2008).

    Args:
        objective: What `point_estimate` optimises, such as "likelihood", "posterior" or "chi2". The draws are from
            the posterior whatever it is.

    Example:
        >>> problem = bc.Problem(lambda p: {"y": 2 * p["a"]}, {"a": (0, 3)}, {"y": bc.targets.Normal(3, sd=0.2)})
        >>> result = bc.calibrate(problem, bc.methods.Emulator(), max_runs=60, ess=200, draws=200, seed=1)
        >>> round(float(result["posterior"]["a"].mean()), 1)
        1.5
    """

    name = "emulator"
    kind = "posterior"
    handles_noise = True
    takes_earlier_runs = True
    needs_simulator = False

    objective: str = "likelihood"

    def __post_init__(self) -> None:
        one_of("objective", self.objective, OBJECTIVES)

    def _takes_whole_numbers(self) -> bool:
        return False

    def _run_cap(self, parameters: int, ess: int) -> int:
        return most_runs(parameters)

    def _fit(self, task: Task) -> Fit:
        objective = Objective(self.objective, task.targets, task.space)
        waves = Waves(task)
        # One run is kept for the point estimate.
        waves.run(max(task.evaluator.budget - 1, 1), _GOAL)
        if waves.posterior is None:
            return _without_an_emulator(task, objective)
        task.evaluator.progress.report("sampling the emulated posterior", 0)
        with one_thread():
            fit = _emulated_fit(task, waves, waves.posterior, objective)
        return fit if waves.noisy else _with_a_run_at_the_point(task, fit, objective)


def _emulated_fit(task: Task, waves: Waves, rough: EmulatedPosterior, objective: Objective) -> Fit:
    """The result, from a larger sample of the emulated posterior than `rough`, which placed the waves."""
    # Draws cost no runs here, so sampling should add next to nothing to a good emulator's own error.
    emulator, ess = rough.emulator, max(2 * task.ess, min(task.draws, 4000)) if waves.trusted else task.ess
    posterior = EmulatedPosterior.form(emulator, rough, task.rng, ess, task.draws, exact_intervals=waves.trusted)
    sample, x = posterior.sample, posterior.draws
    notices = _convergence_failures(task, waves, sample)
    converged = not notices
    point, held_back = _emulated_optimum(emulator, objective, rough.draws, task.rng)
    at_point = emulator.surrogate.outputs(point[None])
    outputs = _reported_outputs(emulator, np.concatenate([point[None], x]), bool(waves.noisy)) if converged else {}
    if converged:
        notices = _caveats(waves, emulator.model.extras, outputs, objective.name if held_back else None)
    attrs: dict[str, float | int | str] = {
        "objective": objective.name,
        "objective_value": float(objective(at_point, point[None])[0]),
        "waves": len(waves.record) + 1,
        **({"outputs_are": "emulated"} if outputs else {}),
    }
    if waves.verdict:
        attrs["emulator_error"] = waves.verdict.fresh_error
        attrs.update({"noise_sd": waves.verdict.noise_sd} if waves.verdict.noise_sd > 0 else {})
    return Fit(
        draws=in_chains(x),
        draws_are="posterior",
        point=point,
        converged=converged,
        ess=min(sample.ess, task.draws),
        outputs=_rows(outputs, slice(1, None)),
        point_outputs=_rows(outputs, slice(1)),
        log_evidence=sample.log_evidence - np.log(task.space.allowed_share) if converged else None,
        history=history(waves.record),
        attrs=attrs,
        notices=tuple(notices),
    )


def _convergence_failures(task: Task, waves: Waves, sample: Sample) -> list[Notice]:
    """The reasons why the result has not converged. There are none if it has."""
    if waves.verdict is None:
        where = " in a mode that was found late" if waves.record else ""
        return [budget_notice(task, f"before any run could test the emulator{where}")]
    if faults := waves.verdict.faults():
        remedy = (
            "The simulator is noisy, so more lives in each run help as more runs do"
            if waves.noisy
            else "If more runs do not help, the simulator may not be smooth: use 'amis'"
        )
        text = (
            f"The emulator cannot be trusted: {'; '.join(faults)}. An error of {TOLERANCE} in log-likelihood is "
            f"allowed, and bc.plots.validation shows its errors. {remedy}."
        )
        return [budget_notice(task, "before its emulator was accurate"), Notice("emulator-error", text)]
    if not sample.converged and sample.ess < 2 * task.ess:
        text = (
            f"The emulator is accurate, but its awkward posterior gave only {sample.ess:,.0f} effective draws. "
            "Reparameterise the model, or use 'amis'."
        )
        return [Notice("emulator-sampling", text)]
    return []


def _caveats(waves: Waves, extras: tuple[str, ...], outputs: Columns, unreached: str | None) -> list[Notice]:
    """Warnings that a converged result may carry. `unreached` names the objective if its optimum was out of reach."""
    notices = []
    if not waves.searched:
        runs, more = len(waves.prior_runs), "" if waves.noisy else ", or a larger max_runs"
        text = (
            "The emulator is accurate where it found the posterior, but a bare log-likelihood hides other modes, and "
            f"the search for them was short: {runs} runs can miss a mode whose basin is under {3 / runs:.0%} of the "
            f"prior. Give the simulator's outputs and targets{more}."
        )
        notices.append(Notice("emulator-modes", text))
    if missing := [name for name in extras if outputs and name not in outputs]:
        text = f"The outputs {listed(missing)} could not be emulated well, and are left out. bc.predict runs them."
        notices.append(Notice("emulator-outputs", text))
    # A user who keeps the default objective wants the posterior, so any good point in it will do.
    if unreached not in (None, "likelihood"):
        text = (
            f"The optimum of {unreached!r} lies outside the posterior, beyond where the emulator is sure, so "
            "point_estimate is only the best within its reach. Start 'nelder-mead' from it."
        )
        notices.append(Notice("emulator-optimum", text))
    return notices


def _emulated_optimum(
    emulator: SimulatorSurrogate, objective: Objective, draws: Array, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Minimise the emulated objective by differential evolution, within the region of low predictive sd.

    That method predicts a whole population at once, and needs no gradient at the edge of a constraint or of a
    failing region. Returns the point, and whether it lies on the edge of the region searched.
    """
    space, surrogate = emulator.model.space, emulator.surrogate
    largest_sd = max(0.5, 3 * np.median(surrogate.predictive_sd(draws)))

    def values_at(x: Array) -> Array:
        sure = (surrogate.predictive_sd(x) <= largest_sd) & (emulator.side(x) > 0) & space.allowed(x)
        return np.where(sure, np.minimum(objective(surrogate.outputs(x), x) / objective.unit, _EXCLUDED), _EXCLUDED)

    size = min(16 + 5 * space.size, _MOST_POPULATION)
    known = np.concatenate([surrogate.training.x, np.unique(draws, axis=0)])
    best = known[np.argsort(values_at(known), kind="stable")[: size // 2]]
    start = space.to_scores(np.concatenate([best, draws[rng.choice(len(draws), size // 2)]]))
    reach = np.maximum(np.abs(space.to_scores(known)).max(axis=0) + 2, _AT_A_BOUND)
    found = scipy.optimize.differential_evolution(
        lambda u: values_at(space.from_scores(u.T)),
        scipy.optimize.Bounds(-reach, reach),
        init=start,
        vectorized=True,
        updating="deferred",
        mutation=(0.4, 0.9),
        recombination=0.9,
        maxiter=_GENERATIONS,
        tol=0,
        atol=_PRECISION,
        polish=False,
        rng=rng,
    )
    if found.fun >= _EXCLUDED:
        return draws[0], True
    point = space.from_scores(found.x[None])
    open_ended = np.isinf(np.where(found.x > 0, space.high, space.low))
    at_the_end = (open_ended & (np.abs(found.x) > 0.98 * reach)).any()
    return point[0], bool(at_the_end or surrogate.predictive_sd(point)[0] > 0.95 * largest_sd)


def _with_a_run_at_the_point(task: Task, fit: Fit, objective: Objective) -> Fit:
    """Run the simulator at the emulator's optimum, and make the best of all runs the point estimate."""
    task.evaluator.run(fit.point[None])
    best = _best_run(task, objective)
    if best is None:
        return fit
    point, outputs, value = best
    outputs = {name: outputs[name] for name in fit.outputs or outputs if name in outputs}
    return replace(fit, point=point, point_outputs=outputs, attrs={**fit.attrs, "objective_value": value})


def _best_run(task: Task, objective: Objective) -> tuple[Array, Columns, float] | None:
    """The parameters, outputs and objective of the best run. None if no run has a finite objective."""
    x, outputs = task.evaluator.ledger.x, task.evaluator.outputs(np.arange(task.evaluator.runs))
    values = objective(outputs, x)
    best = int(values.argmin())
    if not np.isfinite(values[best]):
        return None
    return x[best].copy(), {name: rows[[best]] for name, rows in outputs.items()}, float(values[best])


def _reported_outputs(emulator: SimulatorSurrogate, x: Array, noisy: bool) -> dict[str, Array]:
    """Every target's output, and each extra one that passes its own test. Nothing, if they would not fit in memory."""
    model, seen = emulator.model, emulator.surrogate.training.outputs
    if not model.targets.has_data or len(x) * sum(values[0].size for values in seen.values()) > _MOST_VALUES:
        return {}
    outputs = dict(emulator.surrogate.outputs(x))
    for name, target in model.targets.items():
        sums = totals(target, seen[name])
        # The likelihood needs neither a missing cell nor the total over categories, so they are yet to be learnt.
        if not target._present.all() or np.ptp(sums) > 1e-6 * sums.max():
            whole = _emulate(emulator, name, x, noisy)
            if np.ptp(sums) > 1e-6 * sums.max() and np.isfinite(whole[:, target._present]).all():
                outputs[name] *= totals(target, whole) / totals(target, outputs[name])
            outputs[name] = np.where(target._present, outputs[name], whole)
    for name in (*model.extras, *model.validation):
        values = _emulate(emulator, name, x, noisy)
        known = np.isfinite(seen[name]).any(axis=0)
        if (known.any() or name in model.extras) and np.isfinite(values[:, known]).all():
            outputs[name] = values
    return outputs


def _emulate(emulator: SimulatorSurrogate, name: str, x: Array, noisy: bool) -> Array:
    """One output at `x`, with NaN in the cells that cannot be predicted well."""
    space, training, remoteness = emulator.model.space, emulator.surrogate.training, emulator.surrogate.remoteness
    runs, near = training.outputs[name], remoteness == 0
    values = training.means(runs).reshape(len(training.x), -1)
    predicted = np.full((len(x), values.shape[1]), np.nan)
    defined = np.isfinite(values[near]).all(axis=0)
    steady = defined & (np.ptp(np.where(defined, values[near], 0), axis=0) == 0)
    predicted[:, steady], cells = values[near][0, steady], defined & ~steady
    rows = most_useful(remoteness)
    rows = rows[np.isfinite(values[rows][:, cells]).all(axis=1)]
    if cells.any():
        values, near = values[rows][:, cells], near[rows]
        # Noise would bias a log, and an offset of several sds makes it all but linear there.
        link = Link.suiting(values, (NOISE_SOFTNESS if noisy else SOFTNESS) * values[near].std(axis=0))
        linked = link.forward(values)
        unit = np.maximum(linked[near].std(axis=0), 1e-300) / 3
        fit = ComponentProcesses(
            inputs_of(space, training.x[rows]), linked / unit, training.repeats[rows], remoteness[rows]
        )
        means, variances = fit.predict(inputs_of(space, x))
        guesses = fit.restore(means)
        errors = np.sqrt(variances.mean(axis=0) @ fit.axes**2)
        if not noisy:
            errors = np.maximum(errors, np.sqrt(((fit.left_out - linked / unit)[near] ** 2).mean(axis=0)) / 2)
        predicted[:, cells] = np.where(
            errors <= _MOST_ERROR * guesses.std(axis=0), link.backward(guesses * unit), np.nan
        )
    return predicted.reshape(len(x), *runs.shape[1:])


def _without_an_emulator(task: Task, objective: Objective) -> Fit:
    """The prior, marked as not converged, for when too few runs worked to fit an emulator."""
    draws = task.space.sample_prior(task.draws, task.rng)
    point, outputs, _ = _best_run(task, objective) or (draws[0], None, None)
    notice = budget_notice(task, "with too few that worked to fit an emulator, so the draws are the prior's")
    return Fit(
        draws=in_chains(draws),
        draws_are="posterior",
        point=point,
        converged=False,
        ess=0,
        point_outputs=outputs,
        notices=(notice,),
    )


def _rows(outputs: Columns, rows: slice) -> Columns | None:
    return {name: values[rows] for name, values in outputs.items()} or None
