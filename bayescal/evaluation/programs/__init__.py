"""Simulators outside Python: R functions and commands."""
