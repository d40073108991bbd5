"""A calibration through Batches: its requests, its answers and their faults."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayescal as bc
from bayescal.files.runs.earlier import read_earlier
from tests.runs.support import PRIORS, TITLES, answers_to, problem, request_of, table_of, through_batches, with_outputs

pytestmark = pytest.mark.filterwarnings("ignore::bayescal.CalibrationWarning")
DESIGN = {"max_runs": 40, "seed": 1, "common_random_numbers": False}


class Study:
    """One round of 40 runs, which has been asked for."""

    def __init__(self, folder):
        self.problem, self.folder, self.done = problem(bc.Batches(folder)), folder, folder / "done"
        self.request = self.needed().path
        self.answers = answers_to(self.request)
        self.bare = self.answers[["run", *TITLES]]

    def needed(self):
        return request_of(self.problem, **DESIGN)

    def missing(self):
        return pd.read_csv(self.needed().path)["run"].tolist()

    def save(self, table, name="a.csv", **options):
        table.to_csv(self.done / name, index=False, **options)

    def evaluations(self):
        return bc.calibrate(self.problem, "lhs", **DESIGN)["evaluations"]


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path / "work")


@pytest.fixture(scope="module")
def expected():
    return bc.calibrate(problem(), "lhs", **DESIGN)["evaluations"]["log_likelihood"].values


def files_of(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_the_request(study):
    needed, request = study.needed(), pd.read_csv(study.request)
    assert list(request) == ["run", "seed", "p die", "hr", "cycles"]
    assert request.run.is_unique and request.seed.between(1, 2**31 - 1).all() and request.cycles.dtype.kind == "i"
    assert list(pd.read_csv(study.folder / "columns.csv")) == ["run", *TITLES]
    assert needed.path == study.request == pickle.loads(pickle.dumps(needed)).path
    assert "Round 1 needs 40 runs" in str(needed) and "expected to be the last" in str(needed)


def test_answers_in_many_files_and_forms(study, expected):
    table = study.answers.sample(frac=1, random_state=0).assign(host="node 7")
    (study.done / "more").mkdir()
    study.save(table[:10], "more/a.csv", sep=";", decimal=",", float_format="%.6g")
    study.save(table[10:20].iloc[:, ::-1], "b.txt", sep="\t", encoding="utf-16")
    table[15:30].to_excel(study.done / "c.xlsx")
    (study.done / "d.csv").write_text(table[30:].to_csv(index=False) + table[:3].iloc[:, ::-1].to_csv(index=False))
    (study.done / "slurm-1.out").write_text("Loading R\nAll done\n")
    (study.done / "~$c.xlsx").write_bytes(b"\1\2")
    before = files_of(study.folder)
    assert np.allclose(study.evaluations()["log_likelihood"], expected, rtol=1e-3)
    assert before.items() <= files_of(study.folder).items()


def test_a_workbook_as_the_excel_recipe_leaves_it(study, expected):
    table = study.answers.astype(object)
    table.loc[3, "total"] = "#DIV/0!"
    with pd.ExcelWriter(study.done / "model.xlsx") as book:
        pd.DataFrame({"p die": [0.4], "hr": [2.0], "total": [1.1]}).to_excel(book, sheet_name="Model", index=False)
        table.to_excel(book, sheet_name="Runs", index=False)
    found = np.asarray(study.evaluations()["log_likelihood"])
    assert not found[3] > -np.inf
    assert np.allclose(np.delete(found, 3), np.delete(expected, 3))


def test_missing_runs_are_asked_for_again_and_a_file_may_be_reused(study, expected):
    request = study.request.read_bytes()
    study.save(study.bare.drop(index=[3, 17]))
    assert study.missing() == study.bare.run[[3, 17]].tolist()
    study.save(study.bare.loc[[17]])
    assert study.missing() == [study.bare.run[3]]
    study.save(study.bare.loc[[3]])
    assert np.allclose(study.evaluations()["log_likelihood"], expected, rtol=1e-12)
    assert study.request.read_bytes() == request


def test_a_request_that_the_user_edited_is_not_replaced(study):
    study.request.write_text("my notes")
    assert len(study.missing()) == 40
    assert study.request.read_text() == "my notes"


def test_each_way_to_mark_a_failure(study):
    table = study.bare.astype(object).assign(failed=False)
    table.loc[0, TITLES], table.loc[1, "total"], table.loc[2, "failed"], table.loc[3, TITLES] = (
        None,
        "#NUM!",
        True,
        "NA",
    )
    study.save(table.drop(index=[4, 5]))
    (study.done / "b.csv").write_text(f"run,status\n{table.run[4]},TIMEOUT\n")
    (study.done / "c.csv").write_text(f"{table[:0].to_csv(index=False)}{table.run[5]},failed\n")
    assert np.flatnonzero(study.evaluations()["failed"]).tolist() == [0, 1, 2, 3, 4, 5]


def test_a_sheet_that_is_filled_in_part_is_not_taken_for_failures(study):
    study.save(study.answers[:25].combine_first(study.answers[["run"]]))
    assert "its last 15 rows have no outputs" in str(study.needed())
    assert study.missing() == study.bare.run[25:].tolist()


def test_a_file_cut_anywhere_gives_no_wrong_number(study):
    text = study.bare[:6].to_csv(index=False)
    for end in [*range(0, len(text) - 30, 37), *range(len(text) - 30, len(text) + 1)]:
        (study.done / "a.csv").write_text(text[:end])
        try:
            earlier, _ = read_earlier(study.folder, study.problem._model)
        except bc.InputError as error:
            assert "holds no runs" in str(error)
            continue
        assert not len(earlier.failed)
        assert np.allclose(earlier.outputs["prev"], study.bare[TITLES[6:]][: len(earlier.x)], rtol=1e-4)
    assert len(earlier.x) == 6
    (study.done / "a.csv").write_text(text[:-40])
    assert "a.csv, row 7: it has 9 cells where the header has 11" in str(study.needed())


def test_a_whole_file_needs_no_last_line_break(study, expected):
    (study.done / "a.csv").write_text(study.bare.to_csv(index=False).rstrip())
    assert np.allclose(study.evaluations()["log_likelihood"], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda table: table.assign(total=table.total * 1.01),
            r"two different answers: total is .*b.csv, row 2.*a.csv",
        ),
        (lambda table: table.assign(total=np.nan), "b.csv has nothing under 'total'"),
        (lambda table: table.assign(total="NA"), "two different answers: it failed, and it worked"),
        (lambda table: table.assign(run=table.run + 1000), "is not one of this study's"),
        (lambda table: table.assign(run=table.run.values[::-1]), "b.csv, row 2: it has p die = .* another study"),
        (lambda table: table.drop(columns="run"), "b.csv has no column 'run'"),
        (lambda table: table.drop(columns="curve[1]"), r"b.csv has no column for 'curve\[1\]'"),
        (lambda table: table.assign(total="see log"), "b.csv, row 2: 'see log' under 'total' is not a number"),
    ],
)
def test_faulty_answers_are_named_and_nothing_is_changed(study, spoil, message):
    study.save(study.answers)
    study.save(spoil(study.answers[:4]), "b.csv")
    before = files_of(study.folder)
    with pytest.raises(bc.InputError, match=message):
        study.evaluations()
    assert files_of(study.folder) == before


def test_another_studys_answers_show_by_their_numbers_alone(study, tmp_path):
    other = problem(bc.Batches(tmp_path / "other"), PRIORS | {"hr": (1, 4)})
    request_of(other, **DESIGN)
    study.bare.to_csv(tmp_path / "other/done/a.csv")
    with pytest.raises(bc.InputError, match="belongs to another study"):
        bc.calibrate(other, "lhs", **DESIGN)
    with pytest.raises(bc.InputError, match="belongs to another study, whose parameters are 'p die'"):
        bc.calibrate(problem(bc.Batches(study.folder), {"x": (0, 1)}))


def test_a_corrected_answer_replaces_the_copy(study, expected):
    study.save(study.bare.assign(total=0))
    assert not np.allclose(study.evaluations()["log_likelihood"], expected)
    study.save(study.bare)
    study.evaluations()
    shutil.rmtree(study.done)
    assert np.allclose(study.evaluations()["log_likelihood"], expected, rtol=1e-12)


@pytest.mark.parametrize(("decimals", "warned"), [(1, True), (2, False)])
def test_too_few_digits_give_a_warning(study, decimals, warned):
    study.save(study.bare.assign(total=study.bare.total.round(decimals)))
    warnings = bc.calibrate(study.problem, "lhs", **DESIGN)["posterior"].attrs["warnings"]
    assert ("coarse-answers: The answers give 'total' only to the nearest 0.1," in warnings) == warned


def test_predictions_and_validation_targets(study):
    study.save(study.answers.assign(**{"later[7]": study.answers.hr}))
    of = problem(bc.Batches(study.folder), validation={"later": bc.targets.Normal([50], sd=1, index=[7])})
    result = bc.calibrate(of, "lhs", **DESIGN)
    assert "validation-missed" in result["posterior"].attrs["warnings"]
    with pytest.raises(bc.RunsNeeded) as needed:
        bc.predict(of, result)
    answers = answers_to(needed.value.path)
    study.save(answers.assign(total=answers.hr), "b.csv")
    predicted = bc.predict(of, result)
    assert np.allclose(predicted["model_outputs"]["total"], predicted["posterior"]["hr"])


def test_a_damaged_or_later_record_is_refused(study):
    file = study.folder / "record/round-01.json"
    document = json.loads(file.read_text())
    document["content"]["values"].reverse()
    for content, message in ((document, "missing or damaged"), (document | {"format": 2}, "has format 2")):
        file.write_text(json.dumps(content))
        with pytest.raises(bc.InputError, match=message):
            study.evaluations()


def test_a_folder_of_format_1_still_opens(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("batches_format_1"), tmp_path / "work")
    earlier, _ = read_earlier(folder, problem()._model)
    assert (len(earlier.x), len(earlier.failed)) == (7, 1)
    assert np.allclose(earlier.outputs["total"], earlier.x[:, 0] + np.sqrt(earlier.x[:, 1]) / 2)
    again = request_of(problem(bc.Batches(folder)), max_runs=10, common_random_numbers=False)
    assert len(pd.read_csv(again.path)) == 2


def test_a_batch_is_one_request_however_large(tmp_path):
    of = problem(bc.Batches(tmp_path), vectorized=True, constraint=lambda p: p["hr"] < 2.9)
    request = pd.read_csv(request_of(of, "amis", batch=2500).path)
    assert len(request) == request.seed.nunique() == 2500


def test_unsuited_jobs_are_refused_before_anything_is_written(tmp_path):
    of = problem(bc.Batches(tmp_path / "work"))
    for method in ("mh", "emcee", "nelder-mead", "imis"):
        with pytest.raises(bc.InputError, match=r"small batches.*'amis'.*'emulator'"):
            bc.calibrate(of, method)
    for job in (bc.check, lambda each: each.log_likelihood([0.5, 2])):
        with pytest.raises(bc.InputError, match="run elsewhere"):
            job(of)
    assert not list(tmp_path.iterdir())


def test_our_columns_give_way_to_the_users_names(tmp_path):
    targets = {"y": bc.targets.Normal(0.5, sd=0.1)}
    of = bc.Problem(bc.Batches(tmp_path), {"seed": (0, 1), "=y": (0, 1)}, targets, outputs=["cost"])

    def simulator(table):
        assert list(table) == ["run", "seed_", "seed", "'=y"]
        return table.assign(y=table.seed, **{"cost[b]": 2 * table.seed, "cost[a]": 1.0})

    result, _ = through_batches(of, "lhs", simulator, max_runs=30)
    cost = result["model_outputs"]["cost"]
    assert np.allclose(cost.sel({cost.dims[-1]: "b"}), 2 * result["posterior"]["seed"])


def test_the_default_goes_on_without_a_seed_and_matches_a_run_in_process(tmp_path):
    result, sizes = through_batches(problem(bc.Batches(tmp_path)), ess=300)
    attrs = result["posterior"].attrs
    batch = json.loads(attrs["settings"])["options"]["batch"]
    direct = bc.calibrate(problem(), ess=300, seed=int(attrs["seed"]), batch=batch)
    assert attrs["converged"] and min(sizes) >= 200
    assert (attrs["rounds"], attrs["simulator_runs"]) == (len(sizes), sum(sizes))
    assert np.allclose(result["posterior"]["hr"], direct["posterior"]["hr"])


def test_a_replay_that_strays_attaches_no_answer_to_other_values(tmp_path, monkeypatch):
    of = problem(bc.Batches(tmp_path))
    for _ in range(2):
        request = request_of(of, "amis", seed=1, ess=300).path
        answers_to(request).to_csv(tmp_path / "done" / request.name)
    made, space = len(pd.concat(map(pd.read_csv, (tmp_path / "done").iterdir()))), of._model.space
    # As another machine might: the same first round, and then other rounding.
    exact = space.from_scores
    monkeypatch.setattr(space, "from_scores", lambda z: exact(z * (1 + 1e-6 * (np.ptp(z[:, 0]) < 4))))
    assert f"learns from all {made:,} answers" in str(request_of(of, "amis", ess=300))
    result, _ = through_batches(of, ess=300)
    assert result["posterior"].attrs["earlier_runs"] == made
    draws = with_outputs(pd.DataFrame({name: result["posterior"][name].values.ravel() for name in ("p die", "hr")}))
    assert np.allclose(result["model_outputs"]["total"].values.ravel(), draws.total, rtol=1e-12)


def test_earlier_runs_are_checked_within_the_first_round(tmp_path):
    of, table = problem(bc.Batches(tmp_path)), table_of()
    request = request_of(of, "amis", runs=table, seed=1).path
    answers = answers_to(request)
    assert len(answers) > 200
    answers.assign(total=answers.total + 0.1).to_csv(tmp_path / "done/a.csv")
    with pytest.raises(bc.InputError, match="do not come from this simulator"):
        bc.calibrate(of, runs=table)


def test_a_design_takes_one_round_even_under_noise(tmp_path):
    _, sizes = through_batches(problem(bc.Batches(tmp_path), noise="monte-carlo"), "lhs", max_runs=100, seed=1)
    assert sizes == [100]


def test_answers_that_timed_out_are_no_evidence_and_stay_so_in_the_copy(tmp_path):
    def slow_near_the_fit(table):
        return with_outputs(table).assign(status=np.where(table["p die"].between(0.4, 0.7), "TIMEOUT", "COMPLETED"))

    study = problem(bc.Batches(tmp_path))
    results = [through_batches(study, "lhs", slow_near_the_fit, max_runs=400, seed=1)[0]]
    shutil.rmtree(tmp_path / "done")
    results.append(bc.calibrate(study, "lhs", max_runs=400, seed=1))
    for result in results:
        assert not result["posterior"].attrs["converged"]
        assert "Make those runs again" in result["posterior"].attrs["warnings"]


def test_a_round_whose_first_task_failed_goes_on(tmp_path):
    def first_hundred_fail(table):
        return with_outputs(table).assign(failed=table.index < 100)

    result, _ = through_batches(problem(bc.Batches(tmp_path)), "lhs", first_hundred_fail, max_runs=400, seed=1)
    assert result["posterior"].attrs["failed_runs"] == 100


def test_answers_that_are_saved_again_with_more_digits_replace_the_coarse_ones(tmp_path):
    study = problem(bc.Batches(tmp_path))
    answers = answers_to(request_of(study, **DESIGN).path)[["run", *TITLES]]
    for digits in ("%.3g", "%.17g", "%.3g"):
        answers.to_csv(tmp_path / "done" / "a.csv", index=False, float_format=digits)
        result = bc.calibrate(study, "lhs", **DESIGN)
    exact = bc.calibrate(problem(), "lhs", **DESIGN)
    np.testing.assert_allclose(result["evaluations"]["log_likelihood"], exact["evaluations"]["log_likelihood"], 1e-9)


def test_rounded_answers_agree_with_an_exact_table_of_earlier_runs(tmp_path):
    def rounded(table):
        return with_outputs(table).round(dict.fromkeys(TITLES, 4))

    result, _ = through_batches(problem(bc.Batches(tmp_path)), "amis", rounded, runs=table_of(300), ess=100, seed=1)
    assert result["posterior"].attrs["earlier_runs"] == 300


def test_a_changed_fixed_value_starts_afresh(tmp_path):
    first = request_of(problem(bc.Batches(tmp_path)), "amis", seed=1)
    answers_to(first.path).to_csv(tmp_path / "done" / "first.csv", index=False)
    result, _ = through_batches(problem(bc.Batches(tmp_path), PRIORS | {"cycles": 40}), ess=100, seed=1)
    assert "runs-left-out: None of the earlier answers" in result["posterior"].attrs["warnings"]


def test_a_scenario_with_further_priors_takes_one_round_in_a_folder_of_its_own(tmp_path):
    study, fitted = problem(bc.Batches(tmp_path / "fit")), bc.calibrate(problem(), seed=1, ess=100, draws=400)
    with pytest.raises(bc.InputError, match="a folder of their own"):
        bc.predict(study, fitted, priors={"price": (1, 2)})
    scenario = {"simulator": bc.Batches(tmp_path / "psa"), "outputs": ["cost"], "priors": {"price": (1, 2)}}
    with pytest.raises(bc.RunsNeeded) as needed:
        bc.predict(study, fitted, **scenario)
    table = pd.read_csv(needed.value.path)
    # The second answer corrects the first.
    for factor in (2, 1):
        table.assign(cost=factor * table["price"] * table["hr"]).to_csv(tmp_path / "psa/done/a.csv", index=False)
        found = bc.predict(study, fitted, **scenario)
    np.testing.assert_allclose(found["model_outputs"]["cost"], found["posterior"]["price"] * found["posterior"]["hr"])
    table.assign(cost=["NA", *table["price"][1:]]).to_csv(tmp_path / "psa/done/a.csv", index=False)
    assert "failed-predictions: 1 of" in bc.predict(study, fitted, **scenario)["posterior"].attrs["warnings"]
