import subprocess
import sys

import pytest

import shearscore


def test_measuring_needs_no_training_library():
    code = (
        "import sys, shearscore; shearscore.load('fpfs'); shearscore.mean_shear;"
        "print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded
    assert not loaded & {"lightning", "hydra", "optuna", "wandb", "escnn", "galsim", "anacal"}


def test_public_names():
    assert {"load", "mean_shear"} <= set(dir(shearscore))
    with pytest.raises(AttributeError, match="calibration"):
        _ = shearscore.calibration


def test_evaluating_needs_no_training_library():
    code = "import sys, shearscore.evaluate.assessment; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"lightning", "hydra", "optuna", "wandb", "escnn"}
