# @package _global_
# experiment=field across the conditions of ground surveys. With population=cosmos
# population.path=FILE, this is the recipe of the shipped lsst-field.
defaults:
  - field
  - _self_

sample:
  n_images: 1600
  n_mosaics: 1260
  n_validation: 100
  range:
    fwhm: [0.45, 1.5]
    ellipticity: 0.08
    noise: [0.7, 25.0]  # from a quarter of that of LSST Y10 to past that of DES
  pixel_scales: [0.16, 0.27]
