# @package _global_
# Train the adaptive encoder on the score of simulated fields, detection included, for one survey.
# Add model=compact for the D4 CNN.
defaults:
  - override /model: adaptive
  - override /sweep: sums

recipe: field
stages: [sample, sums, evaluate]
renderer: fourier
population: {magnitude_limit: 25.2}
evaluate: {n_galaxies: 4000}
