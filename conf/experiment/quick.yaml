# @package _global_
# The values in train.yaml as they stand: under ten minutes on two cores.
