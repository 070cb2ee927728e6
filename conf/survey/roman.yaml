# The H158 band of Roman's high-latitude survey, as one image of the full depth on the detector's
# pixels.
#
# galsim.roman gives the pupil of 2.36 m, its obscuration, the pixels, a wavelength of 1.58 microns,
# a jitter of 0.014" and a charge diffusion of 0.1 pixels. The FWHM is then 0.155" with the pixel.
# A point source of magnitude 26.9 is 5 sigma, which is the depth that PhotErr takes from Graham et
# al. (2020).
defaults:
  - lsst_y10
  - _self_

psf: {profile: airy, fwhm: 0.142, obscuration: 0.32, jitter: 0.018}
pixel_scale: 0.11
stamp_size: 96
noise_sigma: 1.17
