"""The study file: a calibration described in TOML. docs/reference/study-file.md describes its format."""
