# About the i band of HSC's Wide layer: magnitude 26 is 5 sigma in an aperture of 2".
defaults:
  - lsst_y10
  - _self_

psf: {fwhm: 0.6, beta: 3.0}
pixel_scale: 0.168
stamp_size: 76
noise_sigma: 0.0476
zero_point: 27.0
