"""The estimator that knows the array: its rules without and with a sector."""
