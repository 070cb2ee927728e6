# As many parameters, and about as much arithmetic, as the D4 CNN that Lin, Li and Liu use.
defaults:
  - compact
  - _self_

architecture:
  fields: 12
  halvings: 0
  blocks: 5
  layer_norm: true
  pool_width: 1.0
preparation:
  view_size: 64
  view_scale: 0.2
