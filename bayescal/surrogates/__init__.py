"""Regressions of a simulator's outputs on its parameters."""
