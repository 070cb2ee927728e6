# @package _global_
# The shipped lsst-i. Add population=cosmos population.path=FILE for its galaxies.
defaults:
  - lsst_field
  - _self_

recipe: stamp
population: {magnitude_limit: 24.5}
sample: {n_images: 4400, n_mosaics: 1540}
evaluate: {n_galaxies: 11000}
