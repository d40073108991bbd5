"""Adaptive mixture importance sampling, the default method."""
