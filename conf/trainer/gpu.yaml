# One GPU. Untested.
accelerator: gpu
workers: 8
