"""Methods that sample the posterior."""
