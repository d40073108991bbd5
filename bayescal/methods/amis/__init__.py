"""Adaptive mixture importance sampling, the default method. Read its files in this order:

method.py       the options, and the call of the sampler
sampler.py      the loop over stages
density.py      the likelihood in normal scores
weights.py      the importance weights, and the tests of convergence
tempering.py    the way from the prior to the posterior
proposal.py     what a stage draws from
adaptation.py   how that is fitted to the draws so far
transport.py    the change of coordinates inside a proposal
mode_search.py  the search for lost modes
outcome.py      from weighted draws to a Fit
"""
