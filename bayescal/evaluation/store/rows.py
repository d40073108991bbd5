"""A call and its outcome as a row of the table `runs`."""

import hashlib
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from bayescal.arrays import Array
from bayescal.model import Call

_SEED_AND_N = struct.Struct("<qq")
_CHECKED = struct.Struct("<qqqd")


class Row(NamedTuple):
    series: int
    key: int
    failure: str | None
    seed: int
    n: int | None
    timeout: float | None
    message: str | None
    checksum: int
    parameters: bytes
    outputs: bytes

    @classmethod
    def of(
        cls,
        series: int,
        call: Call,
        outputs: bytes = b"",
        failure: str | None = None,
        message: str | None = None,
        timeout: float | None = None,
    ) -> "Row":
        parameters = number_bytes(call.x)
        checksum = _checksum(series, failure, call.seed, call.n, timeout, message, parameters, outputs)
        return cls(series, key_of(call), failure, call.seed, call.n, timeout, message, checksum, parameters, outputs)

    def is_intact(self) -> bool:
        """SQLite checks its own structure, but would hand back changed numbers without a word."""
        try:
            return self.checksum == _checksum(self.series, *self[2:7], self.parameters, self.outputs)
        except (TypeError, struct.error):
            return False

    def is_of(self, call: Call) -> bool:
        return (self.seed, self.n, self.parameters) == (call.seed, call.n, number_bytes(call.x))

    def call(self, parameters: int) -> Call:
        return Call(np.frombuffer(self.parameters, "<f8").reshape(-1, parameters).astype(float), self.seed, self.n)


COLUMNS = ", ".join(Row._fields)


def number_bytes(values: Array) -> bytes:
    return values.astype("<f8", copy=False).tobytes()


def key_of(call: Call) -> int:
    digest = hashlib.blake2b(_SEED_AND_N.pack(call.seed, call.n or 0) + number_bytes(call.x), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _checksum(
    series: int, failure: Any, seed: int, n: int | None, timeout: float | None, message: Any, *numbers: bytes
) -> int:
    checksum = zlib.crc32(
        _CHECKED.pack(series, seed, n or 0, timeout or 0) + f"{failure or ''}{message or ''}".encode()
    )
    for part in numbers:
        checksum = zlib.crc32(part, checksum)
    return checksum
