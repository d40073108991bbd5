"""A Windows job object, which stands in for a process group: closing it ends every process in it."""

import ctypes
import sys
from typing import Any

# The constants of winnt.h: JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE, JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION (so that
# a crash opens no dialog), JobObjectExtendedLimitInformation, and PROCESS_SET_QUOTA with PROCESS_TERMINATE.
_LIMITS = 0x2000 | 0x0400
_EXTENDED_LIMIT_INFORMATION = 9
_ACCESS = 0x0100 | 0x0001


class _BasicLimits(ctypes.Structure):
    _fields_ = (
        ("time_limits", ctypes.c_int64 * 2),
        ("flags", ctypes.c_uint32),
        ("working_set_sizes", ctypes.c_size_t * 2),
        ("active_process_limit", ctypes.c_uint32),
        ("affinity", ctypes.c_size_t),
        ("priority_and_scheduling", ctypes.c_uint32 * 2),
    )


class _ExtendedLimits(ctypes.Structure):
    _fields_ = (("basic", _BasicLimits), ("io_counters", ctypes.c_uint64 * 6), ("memory", ctypes.c_size_t * 4))


class WindowsJob:
    """Holds a process and all that it starts from now on. Windows closes it however its owner dies.

    On other systems, and where Windows refuses, it holds nothing.
    """

    def __init__(self, pid: int) -> None:
        self._handles: list[ctypes.c_void_p] = []
        self._kernel = kernel = _kernel32()
        if kernel is None or not (created := kernel.CreateJobObjectW(None, None)):
            return
        job = ctypes.c_void_p(created)
        self._handles.append(job)
        limits = _ExtendedLimits(_BasicLimits(flags=_LIMITS))
        kernel.SetInformationJobObject(job, _EXTENDED_LIMIT_INFORMATION, ctypes.byref(limits), ctypes.sizeof(limits))
        if process := kernel.OpenProcess(_ACCESS, False, pid):
            kernel.AssignProcessToJobObject(job, ctypes.c_void_p(process))
            kernel.CloseHandle(ctypes.c_void_p(process))

    def close(self) -> None:
        """Safe to call twice, and from two threads."""
        try:
            job = self._handles.pop()
        except IndexError:
            return
        self._kernel.CloseHandle(job)


def _kernel32() -> Any:
    if sys.platform != "win32" or not hasattr(ctypes, "WinDLL"):
        return None
    kernel = ctypes.WinDLL("kernel32")  # type: ignore[attr-defined]
    # The default, a C int, would cut a 64-bit handle short.
    kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = ctypes.c_void_p
    return kernel
