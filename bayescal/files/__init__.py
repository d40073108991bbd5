"""Users' files: tables of targets, the study file, and the folder of results."""
