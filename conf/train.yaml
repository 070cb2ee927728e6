# docs/config.md explains each key. These values are the quick experiment's.
defaults:
  - _self_
  - population: synthetic
  - survey: lsst_y10
  - model: compact
  - score: shape
  - trainer: cpu
  - logger: offline
  - sweep: quick
  - experiment: quick
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
recipe: paper
renderer: galsim
stages: [cnn_fpfs, catalog, score, cnn_rdsm, evaluate]
reuse: null

population:
  path: null
  size: null
  magnitude_limit: 24.5
  validation_fraction: 0.1
  test_fraction: 0.3
  seed: 0

calibration:
  eps: 0.2
  both_sides: true

cnn_fpfs:
  epochs: 2
  n_galaxies: 10000
  batch_size: 32
  noise_copies: 2
  accumulate: 1
  learning_rate: 1.0e-2
  weight_decay: 1.0e-2
  schedule: one_cycle

catalog:
  n_galaxies: 20000
  n_validation: 2000

score:
  epochs: 50
  batch_size: 1000
  learning_rate: 3.0e-3
  weight_decay: 1.0e-5
  schedule: one_cycle
  architecture:
    width: 64
    depth: 2
    head_depth: 2
    shared_weight: true
  sigma: 0.5
  noise_on: both
  case: 1
  project_target: true
  warmup_fraction: 0.1

cnn_rdsm:
  epochs: 2
  n_galaxies: 22000
  batch_size: 32
  noise_copies: 4
  accumulate: 1
  learning_rate: 1.0e-2
  weight_decay: 1.0e-2
  schedule: one_cycle
  warm_start: true

direct:
  epochs: 10
  n_galaxies: 44000
  batch_size: 64
  noise_copies: 4
  accumulate: 1
  learning_rate: 3.0e-3
  weight_decay: 1.0e-2
  schedule: one_cycle
  max_bias: 1.0e-3
  stiffness: 50.0
  jitter: 1.0
  far_offset: null
  range: null
  neighbours:
    fraction: 0.0
    separation: [1.0, 4.0]
    flux_ratio: [0.1, 3.0]
  start_from: null

sample:
  n_images: 200
  n_mosaics: 210
  n_validation: 20
  side: 512
  noise_copies: 4
  jitter: 1.0
  range: null
  pixel_scales: null

sums:
  epochs: 3
  batch_size: 512
  learning_rate: 3.0e-3
  weight_decay: 1.0e-2
  schedule: one_cycle
  scenes: 0.2
  max_bias: 6.0e-4
  stiffness: 60.0
  strange_stiffness: 900.0
  smoothness: 0.01
  start_from: null

sky:
  images: null
  start_from: lsst-field
  folds: 4
  held_out: 0.1
  draws: 2
  extrapolate: false
  noise_from_sky: false
  despite_doubts: false
  epochs: 4
  batch_size: 256
  learning_rate: 1.5e-3
  weight_decay: 1.0e-2
  schedule: one_cycle
  smoothness: 0.01

evaluate:
  n_galaxies: 11000
  shear: 0.02

validation:
  n_galaxies: 256

trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  workers: 1
  threads: 1
  progress: true

logger:
  project: shearscore
  entity: null
  name: null
  group: null

hydra:
  output_subdir: null
  job:
    chdir: false
  help:
    app_name: shearscore
    header: "Simulate, train, calibrate and report. Override any setting as key=value."
    footer: "hydra.run.dir=DIR chooses the run's folder. Give it again to resume."
