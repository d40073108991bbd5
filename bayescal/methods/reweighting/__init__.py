"""Methods that reweight a microsimulation's lives by likelihood ratios, in place of simulating again.

Lives are simulated at a parameter set called the reference. If life i has draws z_i and outcome y_i, then the mean
outcome at another set θ is estimated by importance sampling:

    Σ w_i y_i / Σ w_i,  where  w_i = p(z_i | θ) / p(z_i | reference).

With several references, the denominator is their mixture. The estimate is smooth in θ, and is reliable while the
number of effective lives, (Σ w_i)² / Σ w_i², stays large. One run of these methods is one sample of lives.

The estimate, from the bottom up:

- `recording` simulates lives on Sobol points, and keeps the sufficient statistics of their draws.
- `lives` stores those, and gives log p(z_i | θ).
- `engine` pools samples, takes the weighted means, and merges lives whose weights move alike.
- `source` charges samples to the budget, and presents a pool as a deterministic model.

The methods:

- `posterior` runs the default sampler on that model, and adds lives where the posterior lies.
- `score_function` minimises the objective on one sample, and simulates again where its weights degenerate.
- `robbins_monro` takes one gradient step on each new sample.
- `estimation` holds what those two optimisers share: the start, the derivatives and the Monte Carlo error.
"""
