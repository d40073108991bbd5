"""Ready problems, for learning, testing and benchmarks."""

from bayescal.models.cohorts import sick_sicker, three_state
from bayescal.models.colorectal import colorectal
from bayescal.models.recurrence import recurrence
from bayescal.models.screening import screening
from bayescal.models.tumor_growth import tumor_growth

__all__ = ["colorectal", "recurrence", "screening", "sick_sicker", "three_state", "tumor_growth"]
