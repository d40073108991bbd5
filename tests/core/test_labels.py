"""Labelled inputs, against the same numbers as plain arrays in the target's order."""

import datetime
from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayescal as bc
from bayescal.problem.outputs import NamedArray, OutputReader, in_known_order
from bayescal.targets import Binned, Binomial, Interval, MultivariateNormal, Normal, Poisson
from bayescal.targets.collection import TargetSet

LABELS = {
    "text": ["low", "mid", "high"],
    "from 0": [0, 1, 2],
    "from 1": [1, 2, 3],
    "years": [2010, 2000, 2005],
    "fractions": [0.1, 0.25, 0.5],
    "dates": list(pd.to_datetime(["2020-03-01", "2020-01-01", "2020-02-01"])),
}
FORMS = ["pandas", "long", "xarray", "dict"]
# Each family's arguments, from numbers u and v between 0 and 1.
FAMILIES = {
    "Normal": lambda u, v: (u, v + 0.1),
    "LogNormal": lambda u, v: (u + 0.1, v + 0.1),
    "Binomial": lambda u, v: (np.round(20 * u), np.round(20 + 50 * v)),
    "Poisson": lambda u, v: (np.round(20 * u), 1 + 50 * v),
    "NegativeBinomial": lambda u, v: (np.round(20 * u), 1 + 5 * v, 3 + 9 * u * v),
    "Interval": lambda u, v: (u - 0.02, u + 0.02 + v / 50),
}


def score(target, output):
    return bc.Problem(lambda p: {"y": output}, {"a": (0, 1)}, {"y": target}).log_likelihood([0.5])


def read(target, output, runs=None):
    return OutputReader(TargetSet({"y": target}), ()).read({"y": output}, runs)[0]["y"]


def from_r(values, *names, dims=()):
    array = np.array(values, float).view(NamedArray)
    array.names, array.dims = tuple(each and tuple(each) for each in names), dims
    return array


def shuffled(values, axes, form, rng):
    """The same labelled numbers, with rows and axes in a random order."""
    array = xr.DataArray(values, coords=axes, dims=list(axes))
    array = array.isel({dim: rng.permutation(size) for dim, size in array.sizes.items()})
    if form == "dict":
        return array.to_series().sample(frac=1, random_state=rng).to_dict()
    array = array.transpose(*rng.permutation(array.dims).tolist())
    if form == "R":
        names = [array.indexes[dim].astype(str) for dim in array.dims]
        return from_r(array.values, *map(list, names), dims=array.dims)
    if form == "xarray":
        return array
    return (
        array.to_pandas() if form == "pandas" and array.ndim < 3 else array.to_series().sample(frac=1, random_state=rng)
    )


@settings(max_examples=80, derandomize=True, deadline=None)
@given(
    family=st.sampled_from(sorted(FAMILIES)),
    kinds=st.lists(st.sampled_from(sorted(LABELS)), min_size=1, max_size=3),
    forms=st.lists(st.sampled_from(FORMS), min_size=4, max_size=4),
    output_form=st.sampled_from([*FORMS, "R"]),
    seed=st.integers(0, 1000),
)
def test_permuting_any_labelled_input_never_changes_the_likelihood(family, kinds, forms, output_form, seed):
    rng, make = np.random.default_rng(seed), getattr(bc.targets, family)
    axes = {f"axis{at}": LABELS[kind] for at, kind in enumerate(kinds)}
    u, v, weight = rng.uniform(0.05, 0.95, (3, *[3] * len(axes)))
    arguments, output = FAMILIES[family](u, v), u + rng.uniform(-0.01, 0.01, u.shape)
    expected = score(make(*arguments, weight=weight), output)
    if len(kinds) > 1:
        # A dict cannot name its axes, so it is used only where their labels tell them apart.
        apart = len({label for kind in kinds for label in LABELS[kind]}) == 3 * len(kinds)
        *forms, output_form = (form if apart or form != "dict" else "long" for form in (*forms, output_form))
    labelled = [shuffled(each, axes, form, rng) for each, form in zip(arguments, forms, strict=False)]
    target = make(*labelled, weight=shuffled(weight, axes, forms[3], rng))
    assert np.isfinite(expected)
    assert score(target, shuffled(output, axes, output_form, rng)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("weights", [[1, 1, 1], [1, 0.5, 2]])
def test_a_covariance_is_aligned_on_both_sides(kind, weights):
    rng, labels = np.random.default_rng(1), pd.Index(LABELS[kind])
    observed, output, weight = (pd.Series(each, labels) for each in ([1, 2, 3], [1.5, 1, 3.2], weights))
    cov = pd.DataFrame([[1, 0.5, 0.1], [0.5, 2, -0.3], [0.1, -0.3, 3]], labels, labels)
    scores = []
    for _ in range(6):
        a, b, c = (rng.permutation(3) for _ in range(3))
        for matrix in (cov.iloc[b, c], xr.DataArray(cov.iloc[c, b]), cov.iloc[b, b].reset_index(drop=True)):
            scores.append(score(MultivariateNormal(observed.iloc[a], matrix, weight=weight.iloc[c]), output))
    exact = stats.multivariate_normal(output, cov).logpdf(observed)
    assert scores == pytest.approx([exact if weights == [1, 1, 1] else scores[0]] * 18)


def test_a_tables_covariance_is_aligned_by_its_pairs_of_labels():
    table = pd.DataFrame([[1.0, 2], [3, 4]], pd.Index([50, 60], name="age"), pd.Index(["f", "m"], name="sex"))
    cells = table.stack().index.swaplevel()
    cov = pd.DataFrame(np.diag([1.0, 2, 3, 4]) + 0.3, cells, cells)
    exact = stats.multivariate_normal(np.zeros(4), cov).logpdf([1, 2, 3, 4])
    assert score(MultivariateNormal(table, cov.iloc[::-1, [2, 0, 1, 3]]), np.zeros((2, 2))) == pytest.approx(exact)


YEARS = Normal(pd.Series([1.0, 2, 3], [2000, 2001, 2002]), 1)
DAYS = Normal(pd.Series([1.0, 2, 3], pd.date_range("2020-01-01", periods=3)), 1)
PLAIN = Normal([1.0, 2, 3], 1)
SQUARE = Normal(pd.DataFrame([[1.0, 2], [3, 4]], ["a", "b"], ["x", "y"]), 1)
MOVES = Normal([[1.0, 2], [3, 4]], 1, index={"from": ["a", "b"], "to": ["a", "b"]})
ONE_YEAR = Normal([1.0], 1, index={"year": [2000]})
BY_YEAR = xr.DataArray([1, 5], coords={"year": [2000, 2001]})
READ = [
    (ONE_YEAR, BY_YEAR.sel(year=2000)),
    (Normal({"a": 1, "b": 2}, 1), namedtuple("Stages", "b a")(2, 1)),
    (YEARS, namedtuple("Stages", "early middle late")(1, 2, 3)),
    (YEARS, xr.DataArray([9, 3, 2, 1], coords={"time": [2003, 2002, 2001, 2000]})),
    (YEARS, xr.DataArray([3, 2, 1], dims="step", coords={"year": ("step", [2002, 2001, 2000])})),
    (YEARS, xr.DataArray([1, 2, 3])),
    (YEARS, {"2002": 3, "2000.0": 1, "2001": 2}),
    (YEARS, from_r([3, 2, 1], ["X2002", "X2001", "X2000"])),
    (YEARS, from_r([1, 2, 3], ["11", "21", "31"])),
    (YEARS, from_r([[3, 2, 1]], None, ["2002", "2001", "2000"])),
    (DAYS, {datetime.date(2020, 1, day): day for day in (3, 1, 2)}),
    (DAYS, from_r([3, 1, 2], ["2020-01-03", "2020-01-01", "2020-01-02"])),
    (Normal([1, 2, 3], 1, index=[0.1, 0.2, 0.3]), pd.Series([3, 2, 1], 0.1 * np.array([3, 2, 1]))),
    (Normal(pd.Series([1.0, 2, 3]), 1), pd.Series([2, 2, 2, 1, 1, 0]).value_counts()),
    (PLAIN, {"2": 3, "0": 1, "1": 2}),
    (PLAIN, pd.Series([1, 2, 3], [50, 60, 70])),
    (SQUARE, pd.DataFrame([[1, 3], [2, 4]], ["x", "y"], ["a", "b"])),
    (SQUARE, {"b": {"y": 4, "x": 3}, "a": {"x": 1, "y": 2}}),
    (SQUARE, {"y": [2, 4], "x": [1, 3]}),
    (SQUARE, [{"y": 2, "x": 1}, {"x": 3, "y": 4}]),
    (SQUARE, from_r([[1, 3], [2, 4]], ["X", "Y"], None)),
    (MOVES, xr.DataArray([[1, 3], [2, 4]], dims=["to", "from"])),
    (Normal(xr.DataArray([[1, 2], [3, 4]], dims=["i", "j"]), 1), xr.DataArray([[1, 3], [2, 4]], dims=["j", "i"])),
    (Normal([1, 2], 1, index={"age": [50, 60], "sex": ["f", "m"]}), from_r([2, 1], ["60.m", "50.f"])),
    (Normal([1, 2], 1, index=["a", "a"]), pd.Series([1, 2], ["a", "a"])),
]
REFUSED = [
    (ONE_YEAR, BY_YEAR.sel(year=2001), "lacks the labels 2000"),
    (YEARS, xr.DataArray([1, 2, 3], coords={"year": [1999, 2000, 2001]}), "lacks the labels 2002"),
    (YEARS, from_r([1, 2, 3], ["1990", "1991", "1992"]), "lacks the labels 2000.*unname"),
    (YEARS, pd.Series([1, 2, 3]), "lacks the labels 2000"),
    (YEARS, pd.Series([1, 2, 3, 4], [2000, 2001, 2002, 2002]), "repeats the labels 2002"),
    (DAYS, from_r([1, 2, 3], ["2021-01-01", "2021-01-02", "2021-01-03"]), "lacks the labels"),
    (Normal([1], 1, index=[2000]), pd.Series([1], [2001]), "lacks the labels 2000"),
    (SQUARE, pd.Series([1, 2], ["a", "b"]), "shape"),
    (SQUARE, {("a", "x"): 1, ("a", "y"): 2, ("b", "x"): 3}, "lacks the labels 'b, y'"),
    (MOVES, {"a": {"a": 1, "b": 2}, "b": {"a": 3, "b": 4}}, "which of its axes is which"),
]


@pytest.mark.parametrize(("target", "output"), READ)
def test_an_output_is_read_by_its_labels(target, output):
    assert np.array_equal(read(target, output)[0], target.observed)


@pytest.mark.parametrize(("target", "output", "words"), REFUSED)
def test_an_output_whose_labels_do_not_fit_is_refused(target, output, words):
    with pytest.raises(bc.InputError, match=words):
        read(target, output)


def test_a_vectorised_output_may_have_its_runs_anywhere():
    rows = np.arange(9.0).reshape(3, 3)
    frame = pd.DataFrame(rows, columns=[2000, 2001, 2002])
    array = xr.DataArray(rows, dims=["run", "year"], coords={"year": [2000, 2001, 2002]})
    for output in (
        frame.iloc[[2, 0, 1], ::-1],
        array.T[::-1],
        frame.T,
        dict(frame.iloc[:, ::-1].items()),
        frame.to_dict("records"),
    ):
        assert np.array_equal(read(YEARS, output, 3), rows)


def test_labels_that_change_their_order_are_refused_where_the_target_has_none():
    reader = OutputReader(TargetSet({"y": Normal([1, 2], 1)}), ())
    reader.read({"y": {"a": 1, "b": 2}}, None)
    with pytest.raises(bc.InputError, match="came before as 'a', 'b'"):
        reader.read({"y": {"b": 2, "a": 1}}, None)
    with pytest.raises(bc.InputError, match="came before as 'a', 'b'"):
        Binomial([1, 2], n={"b": 5, "a": 9}, weight={"a": 1, "b": 2})


@pytest.mark.parametrize("dose", [[2, 0, 1], [50, 60, 70]])
@pytest.mark.parametrize("rows", [[0, 1, 2], [1, 2, 0]])
def test_the_columns_of_one_table_stay_together(dose, rows):
    table = pd.DataFrame({"dose": dose, "cases": [1, 2, 3], "n": [10, 20, 30]}).iloc[rows]
    target = Binomial(table["cases"], n=table["n"], index=table["dose"].iloc[::-1])
    assert dict(zip(target.index, zip(target.observed, target.n, strict=True), strict=True)) == dict(
        zip(dose, [(1, 10), (2, 20), (3, 30)], strict=True)
    )


def test_index_and_settings_follow_the_observations_labels():
    target = Poisson({"b": 2, "a": 1}, exposure={"c": 30, "b": 20, "a": 10}, index=["a", "b"])
    assert (target.observed.tolist(), target.exposure.tolist()) == ([1, 2], [10, 20])
    assert Normal(SQUARE.observed, {"y": 2, "x": 1}, index=SQUARE.index).sd.tolist() == [[1, 2], [1, 2]]
    assert Interval(0, {"b": 2, "a": 1}, index=["a", "b"]).high.tolist() == [1, 2]
    for wrong in ({2000: 5, 2002: 5}, pd.Series([5, 5], [1990, 1991])):
        with pytest.raises(bc.InputError, match="n that lacks the labels"):
            Binomial(pd.Series([1, 2], [2000, 2001]), n=wrong)


def test_a_users_own_target_gets_outputs_in_the_order_of_its_observations():
    observed = pd.Series([1.0, 2], ["b", "a"])
    own = SimpleNamespace(observed=observed, index=["a", "b"], log_likelihood=lambda y, p: -abs(y - observed.values))
    assert score(own, xr.DataArray([2, 1], coords={"k": ["a", "b"]})) == 0


def test_samples_are_aligned_by_row_and_by_variable():
    rng = np.random.default_rng(1)
    data, lives = (pd.DataFrame(rng.exponential([1, 5], (size, 2)), columns=["size", "time"]) for size in (60, 200))
    censored = pd.Series(rng.random(60) < 0.2)
    expected = score(Binned(data.to_numpy(), 2, censored=censored.to_numpy()), lives.to_numpy())
    target = Binned({"size": data["size"], "time": data["time"].iloc[::-1]}, 2, censored=censored.iloc[::-1])
    array = xr.DataArray(lives[["time", "size"]])
    for output in (array, array.T, lives.to_xarray(), {"time": lives["time"].iloc[::-1], "size": lives["size"]}):
        assert score(target, output) == pytest.approx(expected)


def test_extra_outputs_keep_the_order_of_their_first_run():
    reader, known = OutputReader(TargetSet({}), ("cost", "table")), {}
    table = xr.DataArray([[1, 2], [3, 4]], coords={"age": [50, 60], "sex": ["f", "m"]})
    for returned in ({"cost": {"a": 1, "b": 2}, "table": table}, {"cost": {"b": 2, "a": 1}, "table": table.T[::-1]}):
        outputs = in_known_order(*reader.read(returned, None), known)
        assert (outputs["cost"].tolist(), outputs["table"].tolist()) == ([[1, 2]], [[[1, 2], [3, 4]]])
    assert known == {"cost": ["a", "b"], "table": [[50, 60], ["f", "m"]]}
    with pytest.raises(bc.InputError, match="not labelled as in an earlier run"):
        in_known_order(*reader.read({"cost": {"a": 1, "c": 2}, "table": table}, None), known)
