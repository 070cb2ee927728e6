# @package _global_
# experiment=score across LSST's conditions. It made the first release's lsst-i. The one that is
# shipped now is made by experiment=lsst_stamp.
defaults:
  - score

model:
  encoder: {order: 14}
  preparation: {view_size: 28, view_scale: 0.2, centroid_window: 0.45, centroid_steps: 5}

direct:
  epochs: 24
  max_bias: 8.0e-4
  stiffness: 100.0
  far_offset: 3.0
  range:
    fwhm: [0.6, 1.1]
    ellipticity: 0.05
    noise: [0.89, 5.94]  # 0.3 to 2 times Y10
  neighbours: {fraction: 0.2}

validation: {n_galaxies: 256}
