"""Figures. Each module makes panels, which `bayescal.plots` sets in a grid and the report lets flow."""
