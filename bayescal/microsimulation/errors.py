"""What a microsimulation raises when no parameter set could mend it."""

from bayescal.errors import InputError, SimulatorError


class MicrosimulationError(SimulatorError, InputError):
    """The model's laws, draws or outcomes are written in a way that cannot work."""
