# The encoder whose scale follows the seeing. It is trained by experiment=field or experiment=stamp.
defaults:
  - encoder
  - _self_

network: adaptive
encoder: {order: 14}
max_snr: 300.0
preparation: {tapered: true}
