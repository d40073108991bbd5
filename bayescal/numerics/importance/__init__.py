"""Adaptive mixture importance sampling, for any likelihood under a standard normal prior."""
