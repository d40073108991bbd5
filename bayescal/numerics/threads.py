"""A limit on the linear algebra's threads."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any


def one_thread() -> AbstractContextManager[Any]:
    """Rounding changes with the number of threads, and a resumed calibration must ask for the very same runs."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> Any:
    """Finding the loaded libraries takes milliseconds, so it is done once."""
    # SciPy has a BLAS of its own, and only one that is loaded can be limited.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
