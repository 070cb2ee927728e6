# @package _global_
# The shipped lsst-i. Add population=cosmos population.path=FILE for its galaxies.
defaults:
  - lsst_field
  - _self_

recipe: stamp
population: {magnitude_limit: 24.5}
sample: {n_images: 4400}
sums: {epochs: 4, max_bias: 1.0e-3, stiffness: 150.0, smoothness: 0.005}
evaluate: {n_galaxies: 11000}
