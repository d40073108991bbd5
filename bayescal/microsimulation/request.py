"""One call of `draw`: which lives it is for, and the law that each of them follows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.arrays import Array
from bayescal.checks import listed
from bayescal.laws.base import Law
from bayescal.microsimulation.errors import MicrosimulationError


def is_law(entry: Any) -> bool:
    return hasattr(entry, "ppf") and (hasattr(entry, "logpdf") or hasattr(entry, "logpmf"))


def log_density(law: Any, x: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(law.logpdf(x) if hasattr(law, "logpdf") else law.logpmf(x), dtype=float)


@dataclass(frozen=True)
class Request:
    """`index` and `given` hold a value for each of the `size` lives that draw."""

    name: str
    size: int
    index: tuple[Array, ...]
    given: Mapping[str, Array]

    @property
    def kind(self) -> tuple[Any, ...]:
        """Requests of one kind can be joined."""
        return self.name, len(self.index), *((key, values.shape[1:]) for key, values in self.given.items())

    @classmethod
    def join(cls, parts: "Sequence[Request]") -> "Request":
        index = tuple(np.concatenate(axis) for axis in zip(*(part.index for part in parts), strict=True))
        given = {key: np.concatenate([part.given[key] for part in parts]) for key in parts[0].given}
        return cls(parts[0].name, sum(part.size for part in parts), index, given)

    def take(self, rows: Array) -> "Request":
        given = {key: values[rows] for key, values in self.given.items()}
        return Request(self.name, len(rows), tuple(axis[rows] for axis in self.index), given)

    def values(self, laws: Mapping[str, Any], u: Array) -> Array:
        values = np.asarray(self.law(laws[self.name]).ppf(u))
        if values.shape != u.shape:
            raise self._error(f"got shape {values.shape} for {len(u)} lives. Its law's ppf must work elementwise")
        if values.dtype.kind == "f" and np.isnan(values).any():
            raise ValueError(f"The law {self.name!r} drew NaN. Check its arguments.")
        return values

    def law(self, entry: Any) -> Any:
        """The law of each life, from the entry that `laws` gave for this name."""
        if is_law(entry):
            if self.given:
                raise self._error(f"has given={listed(self.given)}, but its law is not a function of covariates")
            return self._picked(entry, None)
        law = self._called(entry, self.given)
        if not self.index:
            if isinstance(law, Law) and law._groups not in ((), (1,), (self.size,)):
                raise self._error(f"has a law with arguments of shape {law._groups}. Give one value for each life")
            return law
        if not isinstance(law, Law):
            raise self._error("has both index= and given= for a law of your own. Pass the group as a covariate")
        # The arguments that do not shrink along with the covariates are the ones to pick from.
        alone = self._called(entry, {name: values[:1] for name, values in self.given.items()})
        return self._picked(law, [name for name in law._arguments if alone._shape_of(name) not in ((), (1,))])

    def _called(self, entry: Any, given: Mapping[str, Array]) -> Any:
        try:
            law = entry(**given)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:
                raise
            raise self._error(f"cannot call its law ({error}). Name each of its covariates in given=") from None
        if not is_law(law):
            raise self._error(f"got {repr(law)[:60]} from its function of covariates. Return a law")
        return law

    def _picked(self, law: Any, among: list[str] | None) -> Any:
        if not isinstance(law, Law):
            groups = np.shape(law.ppf(0.5))
        else:
            groups = law._groups if among is None else np.broadcast_shapes(*map(law._shape_of, among))
        if not groups or (groups == (1,) and not self.index):
            return law
        if len(self.index) != len(groups):
            raise self._error(
                f"has a law with arguments of shape {groups}, and {len(self.index)} index arrays. "
                "Give index= with each life's position, as a tuple if there are several axes"
            )
        for positions, length in zip(self.index, groups, strict=True):
            if positions.min() < 0 or positions.max() >= length:
                raise self._error(
                    f"has an index from {positions.min()} to {positions.max()}, but its law has {length} groups. "
                    f"Give positions from 0 to {length - 1}"
                )
        return law._pick(self.index, among) if isinstance(law, Law) else _OwnLawByGroup(law, groups, self.index)

    def _error(self, complaint: str) -> MicrosimulationError:
        return MicrosimulationError(f"draw({self.name!r}) {complaint}.")


@dataclass(frozen=True)
class _OwnLawByGroup:
    """A user's law has arguments that cannot be reached, so each life is tried under every group's."""

    law: Any
    groups: tuple[int, ...]
    index: tuple[Array, ...]

    def ppf(self, u: Array) -> Array:
        return self._own(self.law.ppf(self._against_groups(u)))

    def logpdf(self, x: Array) -> Array:
        return self._own(log_density(self.law, self._against_groups(x)))

    def _against_groups(self, values: Array) -> Array:
        return values.reshape(-1, *[1] * len(self.groups))

    def _own(self, table: Array) -> Array:
        return np.asarray(table[(np.arange(len(table)), *self.index)])
