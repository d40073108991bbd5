"""Numerical building blocks. They work on plain arrays and functions, and know nothing of problems."""
