"""Experiments. Only this package and the command line know Lightning, Hydra and W&B."""
