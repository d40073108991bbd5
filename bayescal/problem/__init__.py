"""A calibration problem, one call of its simulator, and the matching of the outputs to the targets."""
