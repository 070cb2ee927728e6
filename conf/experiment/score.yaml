# @package _global_
# Train on the score itself. Add model=compact for the D4 CNN in place of the encoder.
defaults:
  - override /model: encoder

recipe: direct
stages: [direct, evaluate]
renderer: fourier
validation: {n_galaxies: 1000}
