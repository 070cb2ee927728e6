# Two processes that talk over gloo. Each draws its own stamps, so two cores are enough.
devices: 2
workers: 0
