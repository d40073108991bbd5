"""Methods that reweight one sample of simulated lives by likelihood ratios."""
