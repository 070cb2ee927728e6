network: d4cnn
architecture:
  fields: 6
  halvings: 2
  blocks: 1
  layer_norm: false
  pool_width: 1.5
encoder:
  order: 10
  channels: 16
  width: 96
  blocks: 3
max_snr: null
ceiling: 2.0
cubic: null
gate:
  snr_low: 4.0
  snr_high: 14.0
  sharpness_low: 0.03
  sharpness_high: 0.75
  fragility: 3.0
preparation:
  smoothing: 0.3677
  view_size: 16
  view_scale: 0.3
  centroid_window: 0.6
  centroid_steps: 3
  tapered: false
