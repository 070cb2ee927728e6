"""Tomographic xi+ and xi-, their covariance, and their checks. This needs TreeCorr."""
