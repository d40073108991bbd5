"""Type aliases for the arrays that pass between modules."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# By name, with runs along the first axis: parameter values, or a simulator's outputs.
Columns: TypeAlias = Mapping[str, Array]
