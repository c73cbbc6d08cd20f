"""Learned shrinkage: the estimator, what its model sees, and the shipped network."""
