"""The estimator that knows the array: its target, and its rules without and with a sector."""
