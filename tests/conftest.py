import gc
import os
import shutil
import sys

# Test processes run side by side, so each keeps to one thread.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # The garbage collector need not search the imported libraries again and again.
    gc.freeze()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def program():
    """Find one of the named programs. Without any, a test skips on a user's machine and fails in CI."""

    def find(*names):
        if sys.platform == "win32" and "Rscript" not in names:
            pytest.skip(f"the tests drive {names[0]} by POSIX means")
        for name in names:
            if path := shutil.which(name):
                return path
        # On macOS the browser is not on the PATH.
        required = os.environ.get("CI") and (sys.platform == "linux" or "Rscript" in names)
        return (pytest.fail if required else pytest.skip)(f"{names[0]} is not installed")

    return find
