# The i band of LSST after one year: the noise of ten years, times the root of 10.
defaults:
  - lsst_y10
  - _self_

noise_sigma: 1.878
