# About the F150W band of JWST's NIRCam, at the depth of COSMOS-Web.
#
# The pupil is an annulus in place of the segments, so there are no spikes. Its diameter of 6.04 m is
# the mean of WebbPSF's inscribed and circumscribed ones, and its obscuration leaves the mirror's
# 25.3 square metres. WebbPSF also gives a charge diffusion of 0.0062" and a jitter of 0.0008". At
# 1.5 microns the FWHM is then 0.054" with the pixel. A point source of magnitude 27.5 is 5 sigma,
# which is the shallow end of the depths in Casey et al. (arXiv:2211.07865).
defaults:
  - lsst_y10
  - _self_

psf: {profile: airy, fwhm: 0.0527, obscuration: 0.34, jitter: 0.0063}
pixel_scale: 0.031
stamp_size: 256
noise_sigma: 0.53
