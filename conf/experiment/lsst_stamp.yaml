# @package _global_
# experiment=stamp across the conditions of ground surveys. With population=cosmos
# population.path=FILE, this is the recipe of the shipped lsst-i.
defaults:
  - lsst_field
  - _self_

recipe: stamp
population: {magnitude_limit: 24.5}
calibration: {eps: 0.1}
sample: {n_images: 8000, n_mosaics: 2250}
sums: {epochs: 4, scenes: 0.25, max_bias: 8.5e-4, stiffness: 150.0, smoothness: 0.005}
evaluate: {n_galaxies: 11000}
