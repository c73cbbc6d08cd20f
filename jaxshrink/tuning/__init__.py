"""Criteria for the shrinkage, and the solvers that minimise and iterate."""
