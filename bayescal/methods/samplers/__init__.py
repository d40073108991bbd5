"""The other samplers: IMIS, SIR, Metropolis-Hastings and emcee."""
