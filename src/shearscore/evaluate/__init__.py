"""Shape noise and bias on simulated galaxies, through the kernels that users run."""
