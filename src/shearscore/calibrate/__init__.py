"""The one path from stamps to an estimator's value and its shear response."""
