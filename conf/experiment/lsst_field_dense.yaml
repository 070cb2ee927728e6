# @package _global_
# The shipped lsst-field-dense: lsst-field, trained on with a larger cubic term allowed. Add
# population=cosmos population.path=FILE for its galaxies.
defaults:
  - lsst_field
  - override /sweep: dense
  - _self_

model:
  cubic: 6.0
  gate: {snr_low: 3.4, snr_high: 11.0, sharpness_high: 0.6, fragility: 5.0}
sample: {n_images: 2400, n_mosaics: 140, n_validation: 24, noise_copies: 2}
sums:
  start_from: lsst-field
  learning_rate: 1.5e-3
  scenes: 0.02
  max_bias: 1.0e-2
  stiffness: 0.1
  strange_stiffness: 20.0
  smoothness: 2.0e-3
