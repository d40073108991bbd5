"""Results in ArviZ's hands, and on disk."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy import stats

import bayescal as bc
from bayescal.numerics.convergence import import_arviz
from bayescal.results import builder
from bayescal.results.container import groups_of
from tests.results import awkward, line

az = import_arviz()
# bc.save(bc.calibrate(line.problem(), seed=1, ess=50, draws=100), path), by the first release.
FORMAT_1 = Path(__file__).with_name("result_format_1.nc")


def assert_same(result, other):
    groups, others = groups_of(result), groups_of(other)
    assert set(groups) == set(others)
    for name, group in groups.items():
        xarray.testing.assert_equal(group, others[name])
    assert groups["posterior"].attrs == others["posterior"].attrs


def test_awkward_names_and_labels_survive_a_file(posterior, tmp_path):
    loaded = bc.load(bc.save(posterior, tmp_path / "new folder" / "résumé.nc"))
    assert type(loaded) is type(posterior)
    assert_same(loaded, posterior)
    assert float(loaded["observed_data"][awkward.TABLE].sel(age=80, sex="male")) == 8


def test_arviz_writes_what_we_read_and_reads_what_we_write(optimum, tmp_path):
    optimum.to_netcdf(str(tmp_path / "theirs.nc"))
    assert_same(bc.load(tmp_path / "theirs.nc"), optimum)
    assert_same(az.from_netcdf(str(bc.save(optimum, tmp_path / "ours.nc"))), optimum)


def test_parameters_may_have_the_names_of_our_own_columns(tmp_path):
    names = ["run", "log_likelihood", "failed", "parameter", "statistic"]
    targets = {"run": bc.targets.Normal([0.5] * 5, sd=0.1), "statistic": bc.targets.Normal(0.5, sd=1)}
    simulate = lambda p: {"run": np.column_stack(list(p.values())), "statistic": p["run"]}  # noqa: E731
    problem = bc.Problem(simulate, dict.fromkeys(names, (0, 1)), targets, vectorized=True)
    table = bc.compare(bc.save(bc.calibrate(problem, "bfgs", seed=1, draws=20), tmp_path / "result.nc"))
    assert table["estimate"].droplevel(1).to_dict() == pytest.approx(dict.fromkeys(names, 0.5), abs=0.005)


def test_format_1_is_still_read(tmp_path):
    mean, covariance = line.exact()
    assert (abs(bc.compare(FORMAT_1)["estimate"] - mean) < 0.6 * np.sqrt(np.diag(covariance))).all()
    assert "Fit to the targets" in bc.report(FORMAT_1, tmp_path / "report.html").read_text(encoding="utf-8")
    assert bc.predict(line.problem(), FORMAT_1, draws=8)["model_outputs"]["y"].size == 48


def test_a_failed_save_leaves_the_old_file(tmp_path):
    result, path = bc.load(FORMAT_1), tmp_path / "result.nc"
    path.write_text("old")
    result["posterior"].attrs["mine"] = {"netCDF": "has no dicts"}
    with pytest.raises(bc.InputError, match="numbers and strings"):
        bc.save(result, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_file_that_windows_holds_open_costs_no_result(tmp_path, monkeypatch, refusals):
    path, replace, sources = tmp_path / "result.nc", Path.replace, []
    path.write_text("old")

    def held_open(source, destination):
        sources.append(source)
        if len(sources) <= refusals:
            raise PermissionError(13, "Access is denied")
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", held_open)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    result = bc.load(FORMAT_1)
    if refusals == 100:
        with pytest.raises(bc.InputError, match=r"open in another program.*'result \(2\).nc'"):
            bc.save(result, path)
        assert path.read_text() == "old"
        path = tmp_path / "result (2).nc"
    else:
        bc.save(result, path)
    assert_same(bc.load(path), result)
    # A file from a private temporary folder would keep that folder's permissions.
    assert {source.parent for source in sources} == {tmp_path}


@pytest.mark.parametrize("text", ["caf\udce9.csv", "a\0b"])
def test_any_failure_text_can_be_saved(tmp_path, text):
    def simulate(p):
        if p["a"] > 0.8:
            raise ValueError(f"cannot open {text}")
        return {"y": p["a"]}

    problem = bc.Problem(simulate, {"a": (0, 1)}, {"y": bc.targets.Normal(0.5, 0.1)})
    result = bc.predict(problem, bc.calibrate(problem, "sir", seed=1, max_runs=40), draws=8)
    loaded = bc.load(bc.save(result, tmp_path / "result.nc"))
    assert_same(loaded, result)
    assert "cannot open" in loaded["posterior"].attrs["warnings"]


def test_other_files_are_refused(tmp_path):
    (tmp_path / "text.nc").write_text("a,b")
    (tmp_path / "cut.nc").write_bytes(FORMAT_1.read_bytes()[:20_000])
    xarray.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    newer = bc.load(FORMAT_1)
    newer["posterior"].attrs["format_version"] = 2
    newer.to_netcdf(str(tmp_path / "newer.nc"))
    said = {"text": "cannot be read", "cut": "cannot be read", "foreign": "not a result", "newer": "Upgrade"}
    for name, text in said.items():
        with pytest.raises(bc.InputError, match=text):
            bc.load(tmp_path / f"{name}.nc")


def test_arviz_summarises_resampled_draws_without_overstating_them():
    result = bc.calibrate(line.problem(), seed=1, ess=500, draws=20_000)
    table, (mean, covariance) = az.summary(result, round_to=6).astype(float), line.exact()
    assert (abs(table["mean"] - mean) < 4 * np.sqrt(np.diag(covariance) / 500)).all()
    assert (table["ess_bulk"] / result["posterior"].attrs["ess"]).between(0.5, 1.5).all()


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_matches_exact_cross_validation():
    joint = line.PRIOR_SD**2 * line.DESIGN @ line.DESIGN.T + line.SD**2 * np.eye(6)
    precision = np.linalg.inv(joint)
    variances = 1 / np.diag(precision)
    exact = stats.norm.logpdf(variances * (precision @ line.OBSERVED), scale=np.sqrt(variances)).sum()
    found = az.loo(bc.calibrate(line.problem(), seed=1, ess=4000))
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(exact, abs=0.15)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_takes_several_targets_and_constant_cells():
    normal, observed = bc.targets.Normal, np.array([0.2, -0.4, 0.9, 0.1, 0.5, -0.1])
    targets = {
        "early": normal([*observed[:3], np.nan], 1),
        "late": normal([9, *observed[3:]], 1, weight=[0, 1, 1, 1]),
        "start": bc.targets.Poisson([0, 2]),
    }

    def simulate(p):
        return {"early": [p["mean"]] * 4, "late": [p["mean"]] * 4, "start": [0, 2]}

    problem = bc.Problem(simulate, {"mean": stats.norm()}, targets)
    found = az.loo(bc.pointwise(bc.calibrate(problem, seed=1, ess=1000)))
    # Given five observations, the mean is normal with variance 1/6. Each cell's Monte Carlo error is about 0.01.
    exact = stats.norm.logpdf(observed, (observed.sum() - observed) / 6, np.sqrt(7 / 6)).sum()
    exact += stats.poisson.logpmf(2, 2)
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(exact, abs=0.1)
    assert found.n_data_points == 8
    with pytest.raises(bc.InputError, match="not a posterior"):
        bc.pointwise(bc.calibrate(problem, "lhs", seed=1, max_runs=50))


def test_a_missing_cell_is_no_observation_to_arviz(posterior):
    assert az.loo(posterior, var_name=awkward.TABLE).n_data_points == 7


@pytest.mark.parametrize("plot", ["plot_forest", "plot_pair"])
def test_arviz_plots_a_result(plot):
    from matplotlib import pyplot

    getattr(az, plot)(bc.load(FORMAT_1))
    assert any(ax.has_data() for ax in pyplot.gcf().axes)


def test_wide_outputs_are_thinned_and_still_match_their_draws(monkeypatch):
    monkeypatch.setattr(builder.target_groups, "__defaults__", (6000,))
    result = bc.calibrate(line.problem(), seed=1)
    first = result["model_outputs"]["y"][..., 0]
    assert first.size == 1000
    np.testing.assert_array_equal(first, result["posterior"]["a"].sel(draw=first["draw"]))


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    result = bc.calibrate(line.problem(), "bfgs", seed=1, draws=50)
    assert bc.save(result, "~/fit.nc") == tmp_path / "fit.nc"
    assert bc.load("~/fit.nc")["posterior"].attrs["method"] == "bfgs"
