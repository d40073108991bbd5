"""Figures. Each module makes panels, which `bayescal.plots` arranges in a grid and the report shows one by one."""
