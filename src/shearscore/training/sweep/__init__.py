"""An Optuna study of the score net, under the monotonicity constraints."""
