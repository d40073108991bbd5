"""The script that a local worker process runs. Its argument is the caller's import path, in JSON.

The caller's own script is not run again, so it needs no `if __name__ == "__main__"`.
"""

import importlib.util
import json
import sys
from typing import Any


def defer_the_package() -> None:
    """A worker starts a third sooner without the methods and reports, so they load only if a simulator asks."""
    spec = importlib.util.find_spec("bayescal")
    assert spec is not None
    package = sys.modules["bayescal"] = importlib.util.module_from_spec(spec)

    def load_and_get(name: str) -> Any:
        assert spec.loader is not None
        del vars(package)["__getattr__"]
        spec.loader.exec_module(package)
        return getattr(package, name)

    vars(package)["__getattr__"] = load_and_get


if __name__ == "__main__":
    sys.path[:] = json.loads(sys.argv.pop())
    if "bayescal" not in sys.modules:
        defer_the_package()
    from bayescal.evaluation.parallel.worker import serve

    serve()
