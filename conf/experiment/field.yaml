# @package _global_
# Train on the score of whole fields, detection included. Add model=compact for the D4 CNN.
defaults:
  - override /model: adaptive
  - override /sweep: sums

recipe: field
stages: [sample, sums, evaluate]
renderer: fourier
population: {magnitude_limit: 25.2}
evaluate: {n_galaxies: 4000}
