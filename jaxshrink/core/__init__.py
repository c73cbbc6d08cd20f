"""Linear algebra, beamformer formulas and result types."""
