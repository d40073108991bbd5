"""The optimisers: point methods that minimise an objective, such as the negative log-likelihood.

Each method's module holds its options, its own search and a short `_fit` that calls the shared steps:

    base             the options that all of them take
    objective        the function that is minimised, in coordinates scaled by the priors
    search           starts, and the course of an optimisation without noise
    plateaus         restarts from ends at which some parameter has ceased to matter
    noisy_search     the course of an optimisation under noise
    adaptive_design  central composite designs that adapt to the curvature and the noise
    local_model      the quadratic fitted on such designs

`methods/uncertainty` then turns the estimate into a fit with standard errors and warnings.
"""
