"""Optimisers for simulators that give another answer on each run, and what they share."""
