# For experiment=sky. Each trial's folder holds a finished estimator, so none is retrained.
defaults:
  - sums
  - _self_

name: sky
retrains: 0
space:
  sums: null
  sky:
    learning_rate: {low: 2.0e-4, high: 3.0e-3, log: true}
    smoothness: {low: 5.0e-4, high: 1.0e-2, log: true}
    epochs: {low: 2, high: 6}
