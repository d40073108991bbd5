"""Messages between the caller and the worker processes that it starts."""

import pickle
import struct
from collections.abc import Callable, Iterator
from typing import Any

_LENGTH = struct.Struct("<Q")
# All that a worker prints before this, as Python starts, is not a message.
GREETING = b"\0bayescal\0"


def frame(message: Any) -> bytes:
    pickled = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(pickled)) + pickled


def messages(read: Callable[[], bytes], after: bytes = b"") -> Iterator[Any]:
    """Each whole message that follows `after`, until `read` gives nothing."""
    buffer = bytearray()

    def fill(size: int) -> bool:
        while len(buffer) < size and (more := read()):
            buffer.extend(more)
        return len(buffer) >= size

    while after not in buffer:
        if not fill(len(buffer) + 1):
            return
    del buffer[: buffer.index(after) + len(after)]
    while fill(_LENGTH.size):
        end = _LENGTH.size + _LENGTH.unpack_from(buffer)[0]
        if not fill(end):
            return
        message = pickle.loads(memoryview(buffer)[_LENGTH.size : end])
        del buffer[:end]
        yield message
