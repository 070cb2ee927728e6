# @package _global_
# Train on the score of whole fields, detection included. Add model=compact for the D4 CNN.
defaults:
  - override /model: adaptive

recipe: field
stages: [sample, sums, evaluate]
renderer: fourier
population: {magnitude_limit: 25.2}

sample:
  n_images: 200
  n_mosaics: 210
  n_validation: 20
  side: 512
  noise_copies: 4
  jitter: 1.0
  range: null
  pixel_scales: null

sums:
  epochs: 6
  batch_size: 512
  learning_rate: 3.0e-3
  weight_decay: 1.0e-2
  schedule: one_cycle
  scenes: 0.25
  max_bias: 7.0e-4
  stiffness: 30.0
  strange_stiffness: 1000.0
  smoothness: 0.02
  start_from: null
