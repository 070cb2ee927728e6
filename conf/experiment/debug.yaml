# @package _global_
# Makes the simulating stages take seconds, as in experiment=[field,debug]. By itself it is the
# paper's recipe. The figures mean nothing.
defaults:
  - override /sweep: debug

model:
  architecture: {fields: 2, blocks: 0}
  encoder: {order: 6, channels: 4, width: 16, blocks: 1}
cnn_fpfs: {epochs: 2, n_galaxies: 256, batch_size: 16, noise_copies: 1}
catalog: {n_galaxies: 256, n_validation: 64}
score:
  epochs: 4
  batch_size: 32
  learning_rate: 2.0e-2
  architecture: {width: 16}
cnn_rdsm: {epochs: 2, n_galaxies: 128, batch_size: 16, noise_copies: 1}
direct: {epochs: 2, n_galaxies: 256, batch_size: 16, noise_copies: 1}
sample: {n_images: 4, n_mosaics: 7, n_validation: 2, side: 256, noise_copies: 2}
sums: {epochs: 2, batch_size: 32}
evaluate: {n_galaxies: 128}
validation: {n_galaxies: 16}
