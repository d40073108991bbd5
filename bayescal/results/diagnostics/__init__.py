"""Checks of a fit. Each works from runs already made, and returns notices."""
