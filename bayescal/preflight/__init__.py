"""A few dozen trial runs, before a calibration spends hours."""
