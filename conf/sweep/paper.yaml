# The search space of Lin, Li and Liu. Its batches suit the catalogue of experiment=paper.
defaults:
  - quick
  - _self_

n_trials: 200
n_galaxies: 25000
space:
  score:
    batch_size: {low: 5000, high: 200000}
    architecture:
      width: {choices: [64, 128, 256, 384, 512, 1024, 2048]}
      depth: {high: 4}
      head_depth: {high: 8}
