"""Calibration through a Gaussian process emulator."""
