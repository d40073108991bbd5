"""Minimisers of functions that give another value on each call."""
