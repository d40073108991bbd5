"""From a fit to an ArviZ result, and all that reads one."""
