"""The one place that knows which container the installed ArviZ uses."""

from collections.abc import Mapping
from typing import Any

from bayescal.numerics.convergence import import_arviz
from bayescal.results.wording import storable

# arviz.InferenceData under ArviZ 0.x, and xarray.DataTree under 1.x.
Result = Any
FORMAT_VERSION = 1


def to_result(groups: Mapping[str, Any]) -> Result:
    arviz = import_arviz()
    for group in groups.values():
        group.attrs.update({key: storable(text) for key, text in group.attrs.items() if isinstance(text, str)})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(dict(groups))


def groups_of(result: Result) -> dict[str, Any]:
    """A result's groups as xarray Datasets."""
    if hasattr(result, "children"):
        return {name: node.to_dataset() for name, node in result.children.items()}
    return {name: result[name] for name in result.groups()}
