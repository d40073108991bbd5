"""What follows any optimiser's search: from its end point to standard errors, draws and warnings.

finish          the whole course, and the checks of convergence
estimate        the polished estimate, and a local quadratic of the objective about it
identification  the parameters that the targets leave undetermined
covariance      the inverse Hessian, or the sandwich
draws           normal draws from that covariance, or the refits of `bootstrap`
"""
