"""Training on the score of single stamps. It made the first lsst-i, and is frozen."""
