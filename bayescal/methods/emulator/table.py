"""A posterior from a table of runs alone. Where the table does not suffice, the runs that would."""

from dataclasses import replace

import numpy as np

from bayescal.errors import Notice
from bayescal.fit import Task
from bayescal.methods.amis.density import Points
from bayescal.methods.amis.mode_search import Mode
from bayescal.methods.amis.noisy import error_goal
from bayescal.methods.amis.noisy_stages import LACK_OF_FIT, NoisyAnswer
from bayescal.methods.emulator.answer import Answer, local_answer
from bayescal.methods.emulator.design import space_filling
from bayescal.methods.emulator.held_back import judge, relevance
from bayescal.methods.emulator.local import EmulatedRuns, LocalEmulator, LocalStages, NoisyLocalStages
from bayescal.methods.emulator.local_waves import NoisyWaves
from bayescal.methods.emulator.locating import MOST_MODES, locate_modes
from bayescal.methods.emulator.training import spans_the_prior
from bayescal.methods.emulator.validation import TOLERANCE
from bayescal.methods.noise import meaning_notice
from bayescal.numerics.arrays import Array
from bayescal.numerics.threads import one_thread
from bayescal.surrogates.noisy import MOST_TO_CHOOSE_TERMS, pairs_of

# No later wave will improve on a table's emulator, so it is held to less.
TABLE_TOLERANCE = TOLERANCE / 2
# One parameter set in so many is held back.
_HELD_BACK = 3
# The next runs are this share of the table, within limits that have a part for each parameter and a fixed part.
_SHARE_OF_TABLE, _FEWEST, _MOST = 0.1, (12, 60), (30, 500)
# Under noise they are multiplied by a factor between these two.
_NOISY_RUNS, _MOST_NOISY_RUNS = 2, 16
# Under noise, even the mean that is worst off must be within this share of the usual Monte Carlo error.
_WORST_SHARE = 0.9
# The next runs aim at this share of what is allowed, so that one more round is enough.
_AIM = 0.75
# While it is not known whether the simulator is noisy, one of the next runs in so many is a repeat.
_RUNS_A_REPEAT = 16
# Repeats that differ by less than this share of their size differ by rounding.
_ROUNDING = 1e-6
# The draws on which a noisy answer is first judged.
_TRIAL_DRAWS = 2000


def from_table(task: Task) -> Answer | None:
    """None if the table has too few rows to fit anything."""
    density = EmulatedRuns(task)
    points = density.everything()
    if len(points) < fewest_rows(task.space.size):
        return None
    noisy = _is_noisy(task, density, points)
    task.evaluator.progress.report("locating the posterior")
    with one_thread():
        modes = locate_modes(density, points, task.rng)
        task.evaluator.progress.report("testing the emulator on held-back rows")
        answer = _with_noise(task, density, points, modes) if noisy else _without_noise(task, density, points, modes)
    if answer is None:
        return None
    if answer.next_runs is not None and noisy is None:
        answer.next_runs[1::_RUNS_A_REPEAT] = answer.next_runs[:-1:_RUNS_A_REPEAT]
    if len(modes) >= MOST_MODES:
        text = f"The table shows {MOST_MODES} modes or more, and no more than that are followed. Narrow the priors."
        answer = replace(answer, faults=[*answer.faults, Notice("emulator-modes", text)])
    if spans_the_prior(task.space, points.scores, fewest_rows(task.space.size)):
        return answer
    return replace(
        answer,
        short_search="the table does not span the priors, and may hide other modes. Add draws from the priors.",
    )


def fewest_rows(parameters: int) -> int:
    return 4 * parameters + 20


def first_runs(task: Task) -> Array:
    """For a table that is too small to say where the posterior lies."""
    return space_filling(task.space, _round_size(task), task.rng)


def _is_noisy(task: Task, density: EmulatedRuns, points: Points) -> bool | None:
    """By the table's repeats, or else by what the problem says. None if neither tells."""
    pairs = pairs_of(points.scores)
    first, again = (density.outputs(points[rows]) for rows in pairs.T)
    if not all(np.allclose(first[name], again[name], rtol=_ROUNDING, atol=0, equal_nan=True) for name in task.targets):
        return True
    # A table may list a run twice, so equal rows do not overrule the user.
    if task.evaluator.model.noise is not None:
        return True
    return False if len(pairs) else None


def _split(points: Points, rng: np.random.Generator) -> tuple[Points, Points]:
    """The rows to fit, and those held back. Repeats of a set stay together, or the test would not be fair."""
    sets = np.unique(points.scores @ rng.random(points.scores.shape[1]), return_inverse=True)[1]
    held = rng.permutation(sets.max() + 1)[sets] % _HELD_BACK == 0
    return points[~held], points[held]


def _tested(stages: LocalStages | NoisyLocalStages, points: Points) -> tuple[LocalEmulator | None, Points, Points]:
    """Fit `stages` without some rows, and then with them. Returns the first emulator, its rows, and the others."""
    training, tests = _split(points, stages.rng)
    stages.points = training
    stages.refit()
    before, stages.points = stages.emulator(), points
    # If no held-back row is near, they would change little, and there will be another call anyway.
    if before is None or relevance(before, before.log_posterior(tests.scores)).any():
        stages.refit()
    return before, training, tests


def _without_noise(task: Task, density: EmulatedRuns, points: Points, modes: list[Mode]) -> Answer | None:
    stages = LocalStages(density, points, task.rng)
    stages.start_at(modes)
    before, training, tests = _tested(stages, points)
    if before is None or (emulator := stages.emulator()) is None:
        return None
    wave = replace(judge(before, emulator, training, tests, False, len(points)), tolerance=TABLE_TOLERANCE)
    clauses = wave.verdict.faults(TABLE_TOLERANCE, "held-back")
    if not stages.all_modes_fitted:
        clauses.append("a mode may lie where the table has hardly any rows")
    next_runs = _runnable(task, stages.design(_round_size(task) * len(modes))) if clauses else None
    return replace(local_answer(task, stages, emulator, [wave], _not_enough(clauses)), next_runs=next_runs)


def _with_noise(task: Task, density: EmulatedRuns, points: Points, modes: list[Mode]) -> Answer | None:
    density.noisy = True
    averager = NoisyWaves(task, density, [], points[:0])
    stages, size = averager.stages, _NOISY_RUNS * _round_size(task)
    # Only some thousands of the rows choose the polynomial's terms, and the latest are likely to be the best placed.
    stages.points = points = points[::-1]
    stages.start_at(modes)
    # The first fit is of the misfits, and shows which rows are near. The second is of the mean at those.
    stages.refit()
    stages.refit()
    if not stages.all_modes_fitted:
        return None
    clauses = ["too few rows lie in the posterior, or too few of them are repeats, to tell the noise from a poor fit"]
    if not stages.is_settled and len(pairs_of(points.scores)):
        # A round has been made already, so the next must count.
        size *= _NOISY_RUNS
    # The runs within an answer set the level of the next fit, so the next runs need one too.
    trial = stages.answer(_TRIAL_DRAWS)
    if settled := stages.is_settled:
        before, training, tests = _tested(stages, points)
        trial = stages.answer(_TRIAL_DRAWS)
        error, rows, after = _worst_error(trial), stages.main.noisy.weights.sum(), stages.emulator(trial.scores)
        # While more rows would show more terms, those left out add an error that the bootstrap does not measure.
        goal = _WORST_SHARE * (error_goal(task.ess) if rows > MOST_TO_CHOOSE_TERMS else averager.strict_goal)
        needed = rows * ((error / (_AIM * goal)) ** 2 - 1)
        size = int(np.clip(needed, size, _MOST_NOISY_RUNS * _round_size(task)))
        if before and after and stages.is_settled and stages.is_centred:
            wave = judge(before, after, training, tests, True, len(points))
            verdict = replace(
                wave.verdict, monte_carlo_error=float(trial.errors.max()), monte_carlo_goal=averager.strict_goal
            )
            averager.record.append(replace(wave, verdict=verdict, tolerance=TABLE_TOLERANCE))
            clauses = verdict.faults(TABLE_TOLERANCE, "held-back")
            if stages.lack_of_fit > LACK_OF_FIT:
                clauses.append("it misses the mean outputs by more than their noise explains")
            elif error > goal and not clauses:
                clauses.append(
                    f"noise may have moved some posterior mean by {error:.2f} sds, where {goal:.2f} is allowed"
                )
    faults, main = _not_enough(clauses), stages.main
    if settled and task.evaluator.model.noise is None and main.noisy.has_two_regimes(main.likelihood.counts):
        faults.append(meaning_notice(None, two_regimes=True))
    next_runs = _runnable(task, stages.design(size, trial)) if clauses else None
    answer = averager.answer_without_runs(faults)
    return answer and replace(answer, next_runs=next_runs)


def _worst_error(answer: NoisyAnswer) -> float:
    """The largest shift of any posterior mean, in sds, that nine bootstrap replicates in ten stay within."""
    return float(np.quantile(np.abs(answer.shifts / answer.scores.std(axis=0)).max(axis=1), 0.9))


def _not_enough(clauses: list[str]) -> list[Notice]:
    text = f"The table is not enough for the emulator to be trusted: {'; '.join(clauses)}. The draws are only a guide."
    return [Notice("emulator-error", text)] if clauses else []


def _round_size(task: Task) -> int:
    assert task.earlier is not None
    fewest, most = (each * task.space.size + more for each, more in (_FEWEST, _MOST))
    return int(np.clip(_SHARE_OF_TABLE * len(task.earlier.x), fewest, most))


def _runnable(task: Task, scores: Array) -> Array:
    x = task.space.from_scores(scores)
    x = x[task.space.allowed(x)]
    return x if len(x) else first_runs(task)
