"""The two jobs of SIMEST beyond a calibration: telling parameter sets apart, and its confidence set."""

from bayescal.analysis.simest_confidence import confidence_set
from bayescal.analysis.simest_distinction import distinguish

__all__ = ["confidence_set", "distinguish"]
