# About the i band of DES after six years: magnitude 23.8 is 10 sigma in an aperture of 2".
defaults:
  - lsst_y10
  - _self_

psf: {fwhm: 0.9, beta: 3.5}
pixel_scale: 0.263
stamp_size: 48
noise_sigma: 4.48
