# For experiment=field and experiment=stamp.
defaults:
  - limits
  - _self_

name: sums
n_trials: 10
retrains: 1
space:
  sums:
    learning_rate: {low: 1.0e-3, high: 1.0e-2, log: true}
    max_bias: {low: 2.0e-4, high: 2.0e-3, log: true}
    stiffness: {low: 3.0, high: 100.0, log: true}
    smoothness: {low: 3.0e-3, high: 0.1, log: true}
