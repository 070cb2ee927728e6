import subprocess
import sys

import pytest
from plain_install import absent_extra
from support import ROOT

import shearscore
from shearscore.cli import main


def test_measuring_and_evaluating_need_no_training_library():
    code = (
        "import sys, shearscore; shearscore.load('fpfs'); shearscore.mean_shear;"
        "print(*sys.modules);"
        "import shearscore.evaluate.assessment; shearscore.validate;"
        "print(*sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    measuring, evaluating = (set(line.split()) for line in printed.splitlines())
    assert "torch" in measuring and not measuring & {"galsim", "anacal"}
    assert not evaluating & {"lightning", "hydra", "optuna", "wandb", "escnn"}


def test_public_names():
    assert {"load", "mean_shear"} <= set(dir(shearscore))
    assert f'version = "{shearscore.__version__}"' in (ROOT / "pyproject.toml").read_text()
    with pytest.raises(AttributeError, match="calibration"):
        _ = shearscore.calibration


def test_the_command_gives_its_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"shearscore {shearscore.__version__}\n"


@pytest.mark.parametrize(
    ("importer", "module", "skipped"),
    [
        ("test_anything", "an_absent_package", True),
        ("shearscore.training.launch", "an_absent_package", True),
        ("shearscore.io.tables", "an_absent_package", False),
        ("test_anything", "shearscore.an_absent_module", False),
    ],
)
def test_a_plain_install_skips_only_for_a_missing_extra(importer, module, skipped):
    with pytest.raises(ModuleNotFoundError) as caught:
        exec(f"import {module}", {"__name__": importer})
    assert bool(absent_extra(caught.value)) == skipped
