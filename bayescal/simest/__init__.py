"""The two jobs of SIMEST beyond a calibration: telling parameter sets apart, and its confidence set."""

from bayescal.simest.confidence import confidence_set
from bayescal.simest.distinction import distinguish

__all__ = ["confidence_set", "distinguish"]
