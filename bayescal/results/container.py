"""The one place that knows which container the installed ArviZ uses."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from bayescal.numerics.convergence import import_arviz
from bayescal.results.wording import storable

# arviz.InferenceData under ArviZ 0.x, and xarray.DataTree under 1.x.
Result = Any
FORMAT_VERSION = 1

_FOR_ARVIZ = ContextVar("for_arviz", default=True)


@contextmanager
def plain_results() -> Iterator[None]:
    """Make every result a DataTree. Where no user will hold one, that saves the seconds of importing ArviZ."""
    token = _FOR_ARVIZ.set(False)
    try:
        yield
    finally:
        _FOR_ARVIZ.reset(token)


def container() -> Any:
    """What makes a result from its groups, with its library imported."""
    import xarray

    if _FOR_ARVIZ.get() and (arviz := import_arviz()).__version__.startswith("0."):
        return lambda groups: arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict


def to_result(groups: Mapping[str, Any]) -> Result:
    for group in groups.values():
        group.attrs.update({key: storable(text) for key, text in group.attrs.items() if isinstance(text, str)})
    return container()(dict(groups))


def groups_of(result: Result) -> dict[str, Any]:
    """A result's groups as xarray Datasets."""
    if hasattr(result, "children"):
        return {name: node.to_dataset() for name, node in result.children.items()}
    return {name: result[name] for name in result.groups()}
