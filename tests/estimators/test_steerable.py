import copy
import os
import subprocess
import sys

import pytest
import torch
from support import D4, GALAXY, PREPARATION, act_on_image, act_on_shape, draw, tensor

from shearscore.estimators.cnn import Architecture, PixelNorm
from shearscore.estimators.network import noise_free
from shearscore.estimators.steerable import SPACE, FieldType, SteerableCNN, SteerableConv
from shearscore.measure.stamps.preparer import StampPreparer

ARCHITECTURES = [
    Architecture(fields=2, halvings=2, blocks=1, layer_norm=False, pool_width=1.5),
    Architecture(fields=2, halvings=0, blocks=2, layer_norm=True, pool_width=1.0),
]
REGULAR = FieldType(SPACE, [SPACE.regular_repr] * 2)


def random_network(architecture):
    network = SteerableCNN(architecture, PREPARATION)
    for parameter in network.parameters():  # zero biases and tiny outputs could hide a fault
        parameter.data += 0.3 * torch.randn_like(parameter)
    return network


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("exported", [False, True])
def test_the_estimator_is_equivariant_from_the_stamp_on(architecture, exported):
    network = random_network(architecture)
    network = network.export() if exported else network
    stamps = tensor(draw(GALAXY, offset=(0.3, -0.4))) + torch.randn(3, 64, 64)
    preparer = StampPreparer(PREPARATION, tensor(draw()), 0.2, (64, 64))

    def measure(stamps):
        return network(preparer.view(preparer.modes(stamps))[0].pixels, noise_free(stamps))

    shapes = measure(stamps)
    assert shapes.abs().amax(0).min() > 1e-4
    for element in D4:
        found = measure(act_on_image(element, stamps))
        expected = act_on_shape(element, shapes)
        torch.testing.assert_close(found, expected, atol=1e-4 * shapes.abs().max().item(), rtol=0)


@pytest.mark.parametrize(
    "layer",
    [
        lambda: SteerableConv(REGULAR, REGULAR, kernel_size=1),
        lambda: SteerableConv(REGULAR, REGULAR, kernel_size=3, padding=1),
        lambda: SteerableConv(REGULAR, REGULAR, kernel_size=4, padding=1, stride=2),
        PixelNorm,
        torch.nn.GELU,
    ],
)
def test_each_layer_is_equivariant(layer):
    layer, features = layer(), torch.randn(2, 16, 8, 8)
    for element in SPACE.fibergroup.elements:
        found = layer(REGULAR.transform(features, element))
        torch.testing.assert_close(found, REGULAR.transform(layer(features), element))


@pytest.mark.parametrize("size", [1, 3, 4])
def test_the_basis_spans_every_d4_filter(size):
    field = FieldType(SPACE, [SPACE.regular_repr])
    conv = SteerableConv(field, field, kernel_size=size).conv
    basis = torch.autograd.functional.jacobian(conv.basisexpansion, conv.weights)
    assert torch.linalg.matrix_rank(basis.flatten(0, -2)) == 8 * size**2


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_export_is_the_same_function_in_plain_torch(architecture):
    network, views = random_network(architecture), 30 * torch.randn(5, 16, 16)
    exported = network.export()
    torch.testing.assert_close(
        exported(views, noise_free(views)), network(views, noise_free(views))
    )
    assert not any("escnn" in type(module).__module__ for module in exported.modules())


def test_weights_loaded_in_eval_mode_take_effect():
    source, target = (random_network(ARCHITECTURES[0]) for _ in range(2))
    target.eval().load_state_dict(copy.deepcopy(source.state_dict()))
    views = 30 * torch.randn(5, 16, 16)
    torch.testing.assert_close(target(views, noise_free(views)), source(views, noise_free(views)))


@pytest.mark.slow
def test_buffers_have_one_order_in_every_process():
    """DDP copies them between ranks by position. These seeds order escnn's sets differently."""
    code = (
        "from shearscore.estimators.steerable import SPACE, FieldType, SteerableConv;"
        "irreps = [SPACE.irrep(0, 2), SPACE.irrep(1, 2)];"
        "types = FieldType(SPACE, [SPACE.regular_repr]), FieldType(SPACE, irreps);"
        "layer = SteerableConv(*types, kernel_size=1);"
        "print(irreps.index(next(iter(set(irreps)))), *layer.state_dict())"
    )
    (first, *one), (second, *other) = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed}
        ).split()
        for seed in ("6", "1")
    )
    assert first != second and one == other


@pytest.mark.slow
def test_it_builds_beside_scikit_learn():
    pytest.importorskip("sklearn")
    code = (
        "import sklearn.utils.extmath as before;"
        "from shearscore.estimators.steerable import SPACE, FieldType, SteerableConv;"
        "SteerableConv(*[FieldType(SPACE, [SPACE.regular_repr])] * 2, kernel_size=3);"
        "import sklearn.utils.extmath as after; assert after is before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
