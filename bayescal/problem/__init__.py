"""A calibration problem, and one guarded call of its simulator."""
