"""Point estimates: optimisers for deterministic and for noisy simulators."""
