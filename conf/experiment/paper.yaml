# @package _global_
# The settings and sample sizes of Lin, Li and Liu (arXiv:2606.25596). This needs GPUs to finish.
# Add population=catsim for their galaxies.
defaults:
  - override /model: paper
  - override /sweep: paper

calibration: {eps: 1.0, both_sides: false}

cnn_fpfs: &cnn
  epochs: 50
  n_galaxies: 10000
  # A step takes 500 stamps, 10 at a time, so that the activations fit in memory.
  batch_size: 10
  accumulate: 50
  noise_copies: 1
  learning_rate: 1.0e-3
  schedule: constant

catalog: {n_galaxies: 1000000, n_validation: 100000}

# The paper does not print the values that its sweep chose. These lie within its search space.
score:
  epochs: 50
  batch_size: 20000
  learning_rate: 1.0e-3
  architecture: {width: 256, depth: 2, head_depth: 4}

cnn_rdsm:
  <<: *cnn
  warm_start: false

evaluate: {n_galaxies: 40000000}
