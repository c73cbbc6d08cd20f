"""The estimator that knows the array: its fitted target, and its rules without and with a sector."""
