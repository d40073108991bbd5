"""A fingerprint of the simulator's code. It decides only how hard a store looks for a change."""

import hashlib
import inspect
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from bayescal.outside import OutsideSimulator


def fingerprint(simulator: Any) -> str:
    return hashlib.sha256(_source(simulator)).hexdigest()[:32]


def _source(simulator: Any) -> bytes:
    if isinstance(simulator, OutsideSimulator):
        with suppress(OSError):
            return simulator._source()
    if isinstance(simulator, partial):
        return _source(simulator.func)
    function = simulator if hasattr(simulator, "__code__") else type(simulator).__call__
    code = getattr(function, "__code__", None)
    if code is None:
        return type(simulator).__qualname__.encode()
    # The whole file, for the functions that it calls. A notebook has no file.
    with suppress(OSError):
        return code.co_qualname.encode() + Path(code.co_filename).read_bytes()
    with suppress(OSError, TypeError):
        return inspect.getsource(code).encode()
    return code.co_code + repr([value for value in code.co_consts if isinstance(value, int | float | str)]).encode()
