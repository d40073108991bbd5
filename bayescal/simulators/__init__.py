"""Simulators that are not plain Python functions: R functions, commands and microsimulations."""
