# For experiment=debug.
defaults:
  - quick
  - _self_

n_trials: 3
n_galaxies: 64
retrains: 2
space:
  score:
    batch_size: {low: 32, high: 64}
    architecture:
      width: {choices: [8, 16]}
