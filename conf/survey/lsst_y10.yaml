# The i band of LSST after ten years.
psf:
  profile: moffat
  fwhm: 0.8
  beta: 2.5
  g1: 0.0
  g2: 0.0
  path: null
  obscuration: 0.0
  jitter: 0.0
pixel_scale: 0.2
stamp_size: 64
noise_sigma: 0.594
zero_point: 30.0
