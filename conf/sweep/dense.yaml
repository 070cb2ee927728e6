# For experiment=lsst_field_dense: n_eff against the cubic term, with all that bears on both.
defaults:
  - sums
  - _self_

name: dense
n_trials: 16
max_bias: 1.0e-2
retrains: 0
space:
  sums:
    learning_rate: null
    max_bias: {low: 1.0e-3, high: 1.0e-2, log: true}
    stiffness: {low: 0.1, high: 30.0, log: true}
    smoothness: {low: 1.0e-3, high: 1.0e-2, log: true}
  model:
    gate:
      snr_low: {low: 2.5, high: 4.5}
      snr_high: {low: 7.0, high: 15.0}
      sharpness_high: {low: 0.3, high: 0.8}
      fragility: {low: 3.0, high: 12.0, log: true}
    preparation:
      smoothing: {choices: [0.3677, 0.39]}
  calibration:
    eps: {choices: [0.1, 0.2]}
