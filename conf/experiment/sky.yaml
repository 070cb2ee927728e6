# @package _global_
# Learn the score from noisy survey images alone. Add sky.images=MANIFEST.
defaults:
  - override /sweep: sky

recipe: sky
stages: [peaks, sky, evaluate]
