# @package _global_
# Train the adaptive encoder on the score of simulated stamps, for one survey.
defaults:
  - field
  - _self_

recipe: stamp
population: {magnitude_limit: 24.5}
sample: {n_images: 400}
evaluate: {n_galaxies: 11000}
