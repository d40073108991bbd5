"""The distributions behind `bayescal.laws`."""
