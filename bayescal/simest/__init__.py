"""The two jobs of SIMEST beyond a calibration: telling parameter sets apart, and its confidence set."""
