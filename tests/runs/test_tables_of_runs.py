"""Tables of earlier runs: their sources, spellings and faults."""

import gzip
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescal as bc
from bayescal.files.runs import reading
from bayescal.files.runs.earlier import read_earlier
from bayescal.numerics.rounding import rounding_errors
from tests.runs.support import PRIORS, problem, read, simulate, table_of

TABLE = table_of()


@pytest.fixture(params=["whole", "in pieces"])
def path(request, tmp_path, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(reading, "_START_BYTES", 2500)
        monkeypatch.setattr(reading, "_CELLS_IN_A_PIECE", 200)
    return tmp_path / "runs.csv"


def test_columns_are_found_by_name_among_others():
    shuffled = TABLE.assign(note="fine", cycles=30).sample(frac=1, axis=1, random_state=0)
    assert np.array_equal(read(shuffled), TABLE)


@pytest.mark.parametrize(
    "spell",
    [
        str.upper,
        lambda title: title.replace(", ", ",").replace("2]", "2.0]"),
        lambda title: title.replace("[", "_").replace(", ", "_").rstrip("]"),
        lambda title: title.replace("[", " (").replace("]", ")"),
        lambda title: f"curve{int(title[6]) + 1}" if title.startswith("curve") else title,
    ],
)
def test_other_spellings(spell):
    assert np.array_equal(read(TABLE.rename(columns=spell).iloc[:, ::-1]), TABLE)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": ";", "decimal": ","},
        {"sep": "\t", "encoding": "utf-16"},
        {"quoting": 1, "lineterminator": "\r\n", "encoding": "utf-8-sig"},
        {"compression": "gzip"},
    ],
)
def test_text_files(path, options):
    TABLE.assign(note='a "long", long\nnote').to_csv(path, **options)
    assert np.allclose(read(path), TABLE, rtol=1e-13)


def test_a_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "runs.xlsx") as book:
        pd.DataFrame({"about": ["the model"]}).to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="Runs", startrow=2)
    assert np.allclose(read(tmp_path / "runs.xlsx"), TABLE, rtol=1e-14)


def test_what_r_writes(tmp_path, program):
    TABLE.to_csv(tmp_path / "in.csv", index=False)
    script = """d <- read.csv("in.csv"); write.csv(d, "a"); write.csv2(d, "b"); write.table(d, "c"); saveRDS(d, "d")
        m <- as.matrix(d); save(m, file = "e")"""
    subprocess.run([program("Rscript"), "-e", script], cwd=tmp_path, check=True)
    for name in "abcde":
        assert np.allclose(read(tmp_path / name), TABLE, rtol=1e-13), name


def test_joined_files_with_titles_and_totals(path):
    text = "Runs of hr model\n" + TABLE[:30].to_csv(index=False) + TABLE[30:].to_csv(index=False)
    path.write_text(text + "Mean" + ",1.5" * 11 + "\n")
    assert np.allclose(read(path), TABLE, rtol=1e-13)


def test_failed_runs_are_set_aside(path):
    table = TABLE.astype(object).assign(status="ok")
    table.loc[3, "total"], table.loc[25, "curve[1]"], table.loc[30, "status"] = None, "#DIV/0!", "FAILED"
    table.to_csv(path)
    earlier, notices = read_earlier(path, problem()._model)
    assert np.allclose(earlier.failed, TABLE.iloc[[3, 25, 30], :2])
    assert (len(earlier.x), notices) == (37, [])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-60], "row 41: it has .* cells, and the header has 12"),
        (lambda text: text[:-5] + "abc\n", r"row 41: .*abc' under 'prev\[M, 2\]' is not a number"),
        (lambda text: text.replace("cases[65+]", "cases[65]"), r"no column for 'cases\[65\+\]'"),
        (lambda text: text.replace("hr", "ratio"), "no column for 'hr'"),
        (lambda text: text.replace("curve[2]", "curve[1]"), "mean the same but differ"),
        (lambda text: text.splitlines()[0], "holds no runs"),
    ],
)
def test_faults_are_named(path, spoil, message):
    path.write_text(spoil(TABLE.to_csv(index=False)))
    with pytest.raises(bc.InputError, match=message):
        read(path)


def test_positions_that_could_start_at_0_or_1_are_refused():
    with pytest.raises(bc.InputError, match="no column for 'curve"):
        read(TABLE.assign(**{"curve[3]": 1.0}))


def test_two_spellings_that_disagree_are_refused():
    table = TABLE.rename(
        columns=lambda title: title.replace("curve[", "curve_").rstrip("]") if "cur" in title else title
    )
    with pytest.raises(bc.InputError, match="mean the same but differ"):
        read(table.assign(**{f"curve.{at}": 0.0 for at in range(3)}))


def test_runs_outside_the_priors_are_left_out_with_a_warning():
    earlier, (notice,) = read_earlier(TABLE, problem(priors=PRIORS | {"hr": (1, 2)})._model)
    assert np.array_equal(earlier.x, TABLE[TABLE.hr < 2].iloc[:, :2])
    assert notice.code == "runs-left-out"
    with pytest.raises(bc.InputError, match="'cycles' is not at its fixed value of 30"):
        read(TABLE.assign(cycles=40))


def test_a_value_that_was_rounded_onto_a_bound_has_a_normal_score():
    table = TABLE.copy()
    table.loc[0, "hr"] = 3
    assert np.abs(problem()._model.space.to_scores(read(table)[:, :2])).max() < 5


def test_a_table_past_the_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_LargeText", None)
    header, row = (",".join(each).encode() + b"\n" for each in (["hr", *"x" * 999], "1" * 1000))
    (tmp_path / "big").write_bytes(gzip.compress(header + row * 300) + gzip.compress(b"1\n" * 200_000))
    with pytest.raises(bc.InputError, match="limit of 200,000,000 cells"):
        read(tmp_path / "big")


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_store_and_a_result(tmp_path, vectorized):
    def model(params):
        rows = [simulate({"p die": p, "hr": hr}) for p, hr in zip(params["p die"], params["hr"], strict=True)]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    first = problem(model if vectorized else simulate, vectorized=vectorized, outputs=["cost"])
    result = bc.calibrate(first, "lhs", seed=1, max_runs=200, store=tmp_path / "store.db")
    turned = problem(None, dict(reversed(PRIORS.items())), outputs=["cost"])
    for source in (tmp_path / "store.db", result, bc.save(result, tmp_path / "result.nc")):
        earlier, _ = read_earlier(source, turned._model)
        hr, p = earlier.x.T
        assert len(np.unique(hr)) == len(hr) > 1
        assert np.allclose(earlier.outputs["prev"][:, 3], 10 * p + np.sqrt(hr) / 11)
        assert np.array_equal(earlier.outputs["cost"], hr)
    with pytest.raises(bc.InputError, match="its runs lack 'age'"):
        read(tmp_path / "store.db", problem(priors=PRIORS | {"age": (0, 1)}))


def test_a_store_of_the_first_release(tmp_path):
    store = shutil.copy(Path(__file__).parents[1] / "evaluation" / "store_format_1.db", tmp_path)
    of = bc.Problem(None, {"b": (-1, 1), "a": (-1, 1)}, {"y": bc.targets.Normal([0, 0], sd=1)}, outputs=["cost"])
    earlier, _ = read_earlier(store, of._model)
    assert (len(earlier.x), len(earlier.failed), earlier.labels) == (31, 9, {"cost": ["drug", "care"]})
    assert np.array_equal(earlier.outputs["cost"][:, 0], 2 * earlier.x[:, 1])


def test_further_outputs_keep_their_labels():
    table = TABLE.assign(**{"cost[b]": 2.0, "cost[a]": 1.0, "qaly[1]": 4.0, "qaly[0]": 3.0})
    earlier, _ = read_earlier(table, problem(outputs=["cost", "qaly", "absent"])._model)
    assert earlier.labels == {"cost": ["b", "a"]}
    assert [earlier.outputs[name][0].tolist() for name in ("cost", "qaly")] == [[2, 1], [3, 4]]


def test_methods_that_cannot_use_the_runs_refuse_before_any_run():
    with pytest.raises(bc.InputError, match="Use 'amis' or 'emulator'"):
        bc.calibrate(problem(lambda _: pytest.fail("It ran.")), "mh", runs=TABLE)
    for method, runs in (("amis", TABLE), ("emulator", None)):
        with pytest.raises(bc.InputError, match="serves only the method 'emulator'"):
            bc.calibrate(problem(None), method, runs=runs)
    with pytest.raises(bc.InputError, match="the problem has none"):
        problem(None).log_likelihood([0.5, 2])


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(-8, 8), st.sampled_from(["{:.3g}", "{:.6g}", "{:.2f}", "{:.0f}", "{:.4e}"]))
def test_rounding_errors_cover_what_was_lost(seed, power, form):
    exact = np.random.default_rng(seed).lognormal(0, 2, 50) * 10.0**power
    rounded = np.array([float(form.format(value)) for value in exact])
    assert not rounded.any() or (np.abs(exact - rounded) <= 1.000001 * rounding_errors(rounded)).all()


def test_failed_rows_are_reported_and_those_that_timed_out_are_left_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = table_of(300).assign(status=["failed"] * 5 + ["TIMEOUT"] * 20 + ["ok"] * 275)
    attrs = bc.calibrate(problem(None), "emulator", runs=table, seed=1)["posterior"].attrs
    assert attrs["earlier_runs"] == 275 and "failed-runs: 5 of the earlier runs" in attrs["warnings"]
    assert pd.read_csv(attrs["next_runs"])["run"].min() == 301


@pytest.mark.parametrize("marks", [{"failed": True, "status": "TIMEOUT"}, {"total": "timed out"}])
def test_a_timeout_is_seen_wherever_it_is_written(marks):
    table = table_of().astype({"total": object})
    for title, mark in marks.items():
        table[title] = table.get(title, pd.Series("", table.index, object)).mask(table.index < 3, mark)
    earlier, _ = read_earlier(table, problem()._model)
    assert (len(earlier.x), len(earlier.failed)) == (37, 0)
