"""The Python side of the R package in r/: a process that does R's jobs, and asks R for the model's runs."""
