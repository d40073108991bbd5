"""Emulation: statistical stand-ins for the simulator, and the waves of runs that train and test them."""
