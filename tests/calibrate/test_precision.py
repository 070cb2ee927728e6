from functools import partial

import numpy as np
import torch
from support import GALAXY, PREPARATION, draw, values

from shearscore.estimators.cnn import D4CNN, Architecture
from shearscore.measure.estimator import Estimator
from shearscore.noise.correction import NoiseCorrection


def estimator():
    network = D4CNN(Architecture(2, 2, 1, False, 1.5), PREPARATION)
    return Estimator(network, PREPARATION, NoiseCorrection(0.2, True))


def measure(estimator):
    return values(estimator.measure(draw(GALAXY), draw(), pixel_scale=0.2, noise_sigma=0.6))


def test_autocast_does_not_reach_the_measurement():
    cnn = estimator()
    with torch.autocast("cpu", torch.bfloat16):
        found = measure(cnn)
    np.testing.assert_array_equal(found, measure(cnn))


def test_tf32_is_off_inside_and_restored_after(request):
    matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    if hasattr(cudnn, "conv"):
        switches, name, on, off = (matmul, cudnn.conv), "fp32_precision", "tf32", "ieee"
    else:  # older torch
        switches, name, on, off = (matmul, cudnn), "allow_tf32", True, False
    for switch in switches:
        request.addfinalizer(partial(setattr, switch, name, getattr(switch, name)))
        setattr(switch, name, on)
    cnn, seen = estimator(), set()
    for register in (
        cnn.network.head.register_forward_hook,
        cnn.network.head.register_full_backward_hook,
    ):
        register(lambda *_: seen.update(getattr(switch, name) for switch in switches))
    measure(cnn)
    assert seen == {off}
    assert [getattr(switch, name) for switch in switches] == [on, on]
