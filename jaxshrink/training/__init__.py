"""Training a learned shrinkage."""
