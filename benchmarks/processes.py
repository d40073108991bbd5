"""Measuring a job in a process of its own, so that its memory is its own."""

import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil


def in_own_process(job: Callable[..., Any], *arguments: object) -> Any:
    # A forked or spawned child would inherit this process's peak on Linux.
    how = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    with ProcessPoolExecutor(1, multiprocessing.get_context(how)) as process:
        return process.submit(job, *arguments).result()


def peak_megabytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset >> 20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> (20 if sys.platform == "darwin" else 10)
