"""A result, or a file that holds one, as plain arrays for tables, plots and reports."""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayescal.checks import one_of
from bayescal.errors import InputError, Notice
from bayescal.numerics.arrays import Array
from bayescal.results.dimensions import free_name
from bayescal.results.storage import checked_groups


class ResultView:
    """Read-only access to a result's draws, settings and warnings. `what` names the source in errors."""

    def __init__(self, source: Any, what: str = "result") -> None:
        self.groups = checked_groups(source, what)
        self.attrs = self.groups["posterior"].attrs
        self.settings = json.loads(self.attrs["settings"])
        # Users may add derived quantities to the posterior, so the parameters are those that have a prior.
        further = self.settings.get("further_priors", {})
        self.names = [
            name for name in self.settings["priors"] if name in self.groups["posterior"] and name not in further
        ]
        self.method = str(self.attrs["method"])
        self.draws_are = str(self.attrs["draws_are"])
        self.converged = bool(self.attrs["converged"])

    @cached_property
    def draws(self) -> Array:
        """An array of shape (draw, parameter), with the chains end to end."""
        return self._matrix("posterior")

    @cached_property
    def prior(self) -> Array:
        return self._matrix("prior")

    @cached_property
    def point(self) -> Array:
        return self._matrix("point_estimate")[0]

    @cached_property
    def notices(self) -> list[Notice]:
        lines = [line.partition(": ") for line in str(self.attrs["warnings"]).splitlines()]
        return [Notice(code, text) for code, _, text in lines if text]

    @property
    def fixed(self) -> dict[str, float]:
        """The values of the parameters that have no draws."""
        priors = {name: prior.get("value") for name, prior in self.settings["priors"].items()}
        values = priors | self.settings.get("further_values", {})
        return {name: value for name, value in values.items() if name not in self.groups["posterior"]}

    def warns(self, *codes: str) -> bool:
        return any(notice.code in codes for notice in self.notices)

    def column(self, name: str) -> Array:
        return self.draws[:, self.names.index(name)]

    def weights(self, target: str) -> Array:
        """The weight of each of a target's cells that is not missing, row by row."""
        present = ~np.isnan(self.groups["observed_data"][target].values)
        given = None
        if (constants := self.groups.get("constant_data")) is not None:
            # The weights give way to an index that has their name.
            given = constants.data_vars.get(free_name(f"{target}_weight", set(constants.coords)))
        return np.ones(present.sum()) if given is None else np.asarray(given.values[present])

    def _matrix(self, group: str) -> Array:
        return np.column_stack([np.ravel(self.groups[group][name].values) for name in self.names])


def views_of(results: Any) -> dict[str, ResultView]:
    """Calibrations by their label. One result, or a list of them, is labelled by method."""
    # A result is itself a mapping, of its groups.
    if isinstance(results, Mapping) and not hasattr(results, "to_netcdf"):
        views = {str(label): ResultView(result, f"The entry {label!r}") for label, result in results.items()}
    else:
        views = {}
        for result in results if isinstance(results, list | tuple) else [results]:
            view = ResultView(result)
            earlier = sum(other.method == view.method for other in views.values())
            views[f"{view.method} ({earlier + 1})" if earlier else view.method] = view
    if not views:
        raise InputError(f"results is {results!r}. Give a dict from a label to each result of bc.calibrate.")
    return views


def parameters_of(views: Mapping[str, ResultView]) -> list[str]:
    return list(dict.fromkeys(name for view in views.values() for name in view.names))


def chosen(what: str, wanted: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    """The names that a user picked, or all of them."""
    if wanted is None:
        return list(known)
    names = [wanted] if isinstance(wanted, str) or not hasattr(wanted, "__iter__") else list(wanted)
    if not names:
        raise InputError(f"{what}s is empty. Name at least one, or leave it out for all.")
    return list(dict.fromkeys(one_of(what, name, known) for name in names))


def main_label(views: Mapping[str, ResultView]) -> str:
    """The label of the calibration to show in full: the first posterior, with those that converged ahead."""
    return max(views, key=lambda label: (views[label].converged, views[label].draws_are == "posterior"))


def optima(view: ResultView) -> Array:
    """A point method's optima as rows, the estimate first. The others are given only after `several-optima`."""
    if view.draws_are == "posterior":
        return np.empty((0, len(view.names)))
    history = view.groups.get("history", {})
    if "optima" not in history or not view.warns("several-optima"):
        return view.point[None]
    return np.vstack([view.point, history["optima"].sel(parameter=view.names).values[1:]])
