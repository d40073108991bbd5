"""Adaptive importance sampling, the default method. docs/explanation/samplers.md has its equations.

The core:

method.py               the options, and the call of the sampler
sampler.py              the loop over stages
density.py              the likelihood in normal scores
weights.py              the importance weights, and the tests of convergence
batches.py              getting a stage's draws run
outcome.py              from weighted draws to a Fit

Proposals from surrogates of the outputs, which it tries first:

surrogate_stages.py     which runs each mode's surrogate learns from, and when surrogates are given up
local_surrogate.py      one mode's surrogate, from stage to stage
surrogate_posterior.py  the posterior that a surrogate implies, and exact draws from it
hamiltonian.py          the chains that make those draws with many parameters
surrogate_search.py     the search for lost modes
least_squares.py        the Gauss-Newton steps of that search

Proposals from mixtures, for a bare log-likelihood or where surrogates fail:

tempering.py            the way from the prior to the posterior
proposal.py             a mixture with heavy tails
adaptation.py           how that is fitted to the draws so far
transport.py            the change of coordinates inside it
mode_search.py          the search for lost modes

Stochastic simulators:

noisy.py                the loop that averages the noise, and its rule for stopping
noisy_stages.py         its design, its regressions and their error
"""
