"""Covariance shrinkage for MVDR beamformers."""
