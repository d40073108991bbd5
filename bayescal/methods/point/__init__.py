"""Methods that look for the best-fitting parameters."""
