# The learned spin-0 encoder. It is trained on the score alone: use it with experiment=score.
defaults:
  - compact
  - _self_

network: encoder
preparation:
  view_size: 20
  view_scale: 0.25
