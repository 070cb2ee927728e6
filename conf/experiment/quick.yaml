# @package _global_
# The paper's recipe, cut down to under ten minutes on two cores: train.yaml as it stands.
