defaults:
  - adaptive
  - _self_

network:
  _target_: weighted_moments.WeightedMoments
  width: 32
