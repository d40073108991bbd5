"""What the direct searches share: several starts, and a quadratic to finish where noise hides their way."""

from dataclasses import dataclass

from bayescal.methods.noisy.base import NoisyOptimiser
from bayescal.methods.noisy.checking import Plan
from bayescal.methods.point.searching import LocalOptimiser


@dataclass(frozen=True, kw_only=True)
class DirectSearch(NoisyOptimiser, LocalOptimiser):
    @property
    def _plan(self) -> Plan:
        return Plan(0.5, checking_designs=100)
