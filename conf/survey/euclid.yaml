# The VIS band of Euclid's Wide Survey, as one image of the full depth on the detector's pixels.
#
# The pupil of 1.2 m, its obscuration of 0.42 m and the pixels are those of GalSim-Euclid-Like. At
# 725 nm, the middle of the band, 1.029 lambda / D is 0.128". The jitter is not a measurement: it
# brings the FWHM to 0.15" with the pixel. A point source of magnitude 26.2 is 5 sigma, which is the
# depth that PhotErr takes from Scaramella et al. (2022).
defaults:
  - lsst_y10
  - _self_

psf: {profile: airy, fwhm: 0.128, obscuration: 0.35, jitter: 0.03}
pixel_scale: 0.1
stamp_size: 96
noise_sigma: 2.0
