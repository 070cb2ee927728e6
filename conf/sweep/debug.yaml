# For experiment=debug.
defaults:
  - quick
  - _self_

n_trials: 3
n_galaxies: 64
retrains: 2
space:
  score:
    batch_size: {low: 16, high: 32}
    learning_rate: {low: 1.0e-2, high: 3.0e-2}
    architecture:
      width: {choices: [8, 16]}
