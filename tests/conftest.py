import gc
import os

import numpy as np
import plain_install
import pytest
import torch
from support import DATA

from shearscore.simulate.survey import Survey
from shearscore.simulate.synthetic import synthetic

# Test files run side by side, one on each core.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# No test may use the developer's W&B account, or take a job that pytest runs in for its own.
for name in [name for name in os.environ if name.startswith(("WANDB_", "SLURM_"))]:
    del os.environ[name]
os.environ["WANDB_ERROR_REPORTING"] = "false"


def pytest_configure(config):
    if plain_install.IS_PLAIN:
        config.pluginmanager.register(plain_install)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would go through all that the imports made


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def one_thread():
    """TreeCorr gives torch every core, and on a busy machine its threads then mostly spin."""
    yield
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def survey():
    return Survey()


@pytest.fixture(scope="session")
def population():
    return synthetic(2000, 24.5, np.random.default_rng(1))


def _data_file(name):
    if not (DATA / name).is_file():
        pytest.skip(f"{name} is not in {DATA}; set SHEARSCORE_TEST_DATA to a folder that has it")
    return DATA / name


@pytest.fixture(scope="session")
def cosmos_path():
    return _data_file("cosmos_25.2_fits.fits")


@pytest.fixture(scope="session")
def catsim_path():
    return _data_file("catsim_sample.fits")


@pytest.fixture
def uncompiled(monkeypatch):
    """Call it, and the torch kernels measure from then on."""
    return lambda: monkeypatch.setattr("shearscore.compiled.jit.enabled", lambda: False)
