"""The objective as every optimiser sees it, and where to start on it."""
