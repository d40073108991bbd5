"""Values cross to and from R unchanged, or are refused. R itself judges, with `identical`."""

import datetime as dt
from decimal import Decimal
from pathlib import PurePosixPath
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescal as bc
from tests.evaluation.support import evaluate, points, problem_of

NOON = pd.to_datetime(["2020-06-01 12:00:00.5", None])
PEOPLE = pd.DataFrame({"x": [5.0, 6.0, 7.0]})

COLUMNS = {
    "doubles": ([0.1, 5e-324, -np.inf], "c(0.1, 2^-1074, -Inf)"),
    "float32": (np.float32([0.5, 2**24]), "c(0.5, 2^24)"),
    "int64": ([2**53, -(2**62), 2**31], "c(2^53, -2^62, 2^31)"),
    "the least int32": (np.int32([-(2**31)]), "-2^31"),
    "uint64": (np.uint64([2**63, 1]), "c(2^63, 1)"),
    "Int64": (pd.array([1, None], "Int64"), "c(1, NA)"),
    "Int64, all missing": (pd.array([None], "Int64"), "NA_real_"),
    "Float64": (pd.array([0.5, None], "Float64"), "c(0.5, NA)"),
    "bool": ([True, False], "c(TRUE, FALSE)"),
    "boolean": (pd.array([True, None], "boolean"), "c(TRUE, NA)"),
    "text": (["NA", None, "", "\u2265 \U0001f600\r\n"], r'c("NA", NA, "", "\U2265 \U0001f600\r\n")'),
    "string": (pd.array(["007", None], "string"), 'c("007", NA)'),
    "long text": (["é" * 70_000], r'strrep("\u00e9", 70000)'),
    "categories": (pd.Categorical(["b", None], ["b", "a"]), 'c("b", NA)'),
    "ordered": (pd.Categorical(["hi"], ["lo", "hi"], ordered=True), 'ordered("hi", c("lo", "hi"))'),
    "categories that are numbers": (pd.Categorical([10, 30]), "c(10, 30)"),
    "dates": ([dt.date(1900, 3, 1), None], 'as.Date(c("1900-03-01", NA))'),
    "times": (NOON, 'as.POSIXct(c("2020-06-01 12:00:00.5", NA), "UTC")'),
    "times in seconds": (NOON[:1].floor("s").as_unit("s"), 'as.POSIXct("2020-06-01 12:00:00", "UTC")'),
    "a named zone": (NOON.tz_localize("Asia/Tokyo"), 'as.POSIXct(c("2020-06-01 12:00:00.5", NA), "Asia/Tokyo")'),
    "an offset": (pd.to_datetime(["2020-06-01 12:00+02:00"]), 'as.POSIXct("2020-06-01 12:00", "Etc/GMT-2")'),
}
VALUES = {
    **{name: (pd.DataFrame({"x": column}), f"data.frame(x = {r})") for name, (column, r) in COLUMNS.items()},
    "no rows": (PEOPLE[:0], "data.frame(x = numeric())"),
    "joined frames": (pd.concat([PEOPLE, PEOPLE]), "data.frame(x = c(5, 6, 7, 5, 6, 7))"),
    "named rows": (PEOPLE.set_axis(["c", "a", "b"]), 'data.frame(x = c(5, 6, 7), row.names = c("c", "a", "b"))'),
    "ages from 0": (PEOPLE.rename_axis("age"), 'data.frame(x = c(5, 6, 7), row.names = c("0", "1", "2"))'),
    "chosen labels from 0": (pd.Series([5, 6], index=[0, 1]), "setNames(c(5, 6), 0:1)"),
    "a plain Series": (PEOPLE["x"], "c(5, 6, 7)"),
    "labels that are floats": (pd.Series([1, 2], [50.0, 0.1]), "setNames(c(1, 2), c(50, 0.1))"),
    "keys that are floats": ({1e5: 1, 0.5: 2}, "setNames(list(1, 2), c(1e5, 0.5))"),
    "a masked array": (np.ma.array([[1, 2], [3, 4]], mask=[[0, 1], [0, 0]]), "matrix(c(1, 3, NA, 4), 2)"),
    "labelled axes": (
        xr.DataArray([[1, 2]], {"sex": ["f"], "age": [50, 60]}),
        'matrix(c(1, 2), 1, dimnames = list(sex = "f", age = c("50", "60")))',
    ),
    "a mixed list": ([1, "1", None], 'list(1, "1", NULL)'),
    "a path": (PurePosixPath("a b/c"), '"a b/c"'),
    "the repeated hour": (
        dt.datetime(2020, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
        'structure(as.POSIXct("2020-10-25 01:30", "UTC"), tzone = "Europe/Paris")',
    ),
}


@pytest.fixture(scope="module")
def r_file(program, tmp_path_factory):
    program("Rscript")

    def write(code):
        path = tmp_path_factory.mktemp("r") / "model.R"
        path.write_bytes(code if isinstance(code, bytes) else code.encode())
        return path

    return write


@pytest.fixture(scope="module")
def verdicts(r_file):
    code = """run <- function(p, given, expected) Map(function(value, code) {
      wanted <- eval(parse(text = code))
      same_rows <- !is.data.frame(value) || .row_names_info(value) == .row_names_info(wanted)
      if (identical(value, wanted) && same_rows) 0 else utf8ToInt(substr(deparse1(value), 1, 300))
    }, given, expected)"""
    args = {"given": {name: each[0] for name, each in VALUES.items()}, "expected": [r for _, r in VALUES.values()]}
    return bc.RFunction(r_file(code), "run", args)({"a": 1})


@pytest.mark.parametrize("name", VALUES)
def test_a_value_arrives_as_r_would_write_it(verdicts, name):
    assert not np.any(verdicts[name]), "R got " + "".join(chr(int(code)) for code in verdicts[name])


@pytest.mark.parametrize(
    ("value", "remedy"),
    [
        (2**53 + 1, "as a string"),
        ([0.5, 10**400], "as a string"),
        (pd.DataFrame({"id": [2**63 - 1]}), "column 'id'.*as a string"),
        (pd.array([2**53 + 1, None], "Int64"), "as a string"),
        (dt.timedelta(days=1), "unit of time"),
        (np.array([1], "m8[ns]"), "unit of time"),
        (pd.DataFrame({"stay": pd.to_timedelta([1], "D")}), "column 'stay'.*unit of time"),
        (pd.to_datetime([1]), "Round it"),
        (pd.to_datetime(["2020-06-01 12:00+05:30"]), "one named zone"),
        (pd.DataFrame({"x": [1, "one"]}), "one kind in each"),
        ("a\0b", "Remove"),
        (1j, "Give numbers"),
        (Decimal("0.1"), "Give numbers"),
        ({1, 2}, "Give numbers"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_r_cannot_hold_is_refused(r_file, value, remedy):
    with pytest.raises(bc.InputError, match=rf"(?s)args\['x'\].*{remedy}"):
        bc.RFunction(r_file("run <- identity"), "run", {"x": value})


def test_outputs_come_back_unchanged_and_meet_their_labels(r_file):
    code = """options(OutDec = ",")
    int64 <- function(...) structure(readBin(as.raw(c(...)), "double", endian = "little"), class = "integer64")
    run <- function(p, people) list(
      large = setNames(c(2, 1), c(100000, 50000)), halves = setNames(c(2, 1), c(1.5, 0.5)),
      rows = rev(drop(model.matrix(~ x - 1, people))), count = int64(7, 0, 0, 0, 1, 0, 0, 0),
      debt = int64(254, rep(255, 7)), columns = list(u = c(a = 1, b = 2), v = c(b = 4, a = 3)))"""
    labels = {"large": [50000, 100000], "halves": [0.5, 1.5], "rows": [1, 2]}
    targets = {name: bc.targets.Normal([0, 0], sd=1, index=index) for name, index in labels.items()}
    simulator = bc.RFunction(r_file(code), "run", {"people": PEOPLE})
    made = evaluate(problem_of(simulator, targets=targets, outputs=["count", "debt", "columns"]), points(1))
    expected = {"large": [1, 2], "halves": [1, 2], "rows": [5, 6], "count": 2**32 + 7, "debt": -2}
    np.testing.assert_equal(
        {name: rows[0] for name, rows in made.outputs.items()}, expected | {"columns": [[1, 3], [2, 4]]}
    )


@pytest.mark.parametrize(
    "code", ["factor(c(10, 20))", 'as.difftime(c(1, 2), units = "weeks")', "Sys.Date() + 0:1", "c(1i, 2)"]
)
def test_an_output_that_is_not_plain_numbers_is_refused(r_file, code):
    simulator = bc.RFunction(r_file(f"run <- function(p) list(y = {code})"), "run")
    with pytest.raises(bc.SimulatorError, match="and not numbers"):
        evaluate(problem_of(simulator), points(1))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_a_windows_editor_runs_and_finds_its_own_folder(r_file, monkeypatch, tmp_path, encoding):
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    code = """by_frame <- sys.frame(1)$ofile
    by_argument <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
    run <- function(p) list(letter = utf8ToInt(enc2utf8("é")), found = basename(c(by_frame, by_argument)) == "model.R")
    """
    returned = bc.RFunction(r_file(code.replace("\n", "\r\n").encode(encoding)), "run", cwd=tmp_path)({"a": 1})
    assert returned["letter"] == ord("é") and list(returned["found"]) == [1, 1]


def test_a_run_does_not_inherit_the_last_ones_folder_or_generator(r_file):
    code = """run <- function(p) {
      on.exit({ setwd(".."); RNGkind("Wichmann-Hill") })
      list(y = c(file.exists("model.R"), RNGkind()[1] == "Mersenne-Twister"))
    }"""
    assert evaluate(problem_of(bc.RFunction(r_file(code), "run")), points(3)).outputs["y"].all()
