# @package _global_
# The frozen recipe `direct`: train a network that takes a view on the score of single stamps.
# experiment=stamp has replaced it. Add model=compact for the D4 CNN in place of the encoder.
defaults:
  - override /model: encoder

recipe: direct
stages: [direct, evaluate]
renderer: fourier
validation: {n_galaxies: 1000}
