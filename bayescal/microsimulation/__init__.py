"""Models of independent lives, and the likelihood ratios that let one sample of them serve every parameter set."""
