"""The loop for noisy values: each element has a Bayesian regression, which also places its samples."""
