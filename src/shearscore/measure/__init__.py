"""The estimator, and the kernels that run it on images."""
