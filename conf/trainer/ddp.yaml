# `devices` GPUs on each of `num_nodes` nodes. Untested on GPUs.
accelerator: gpu
devices: 2
workers: 8
