"""The study file: a calibration described in TOML. docs/study-file.md describes its format."""
