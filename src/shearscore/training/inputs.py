"""Read and check all that a run takes from outside, before any work starts."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, Deconvolver
from shearscore.errors import InputError
from shearscore.estimators import fpfs
from shearscore.estimators.measure import unusable_psf
from shearscore.simulate.catalogs import read_catsim, read_cosmos
from shearscore.simulate.population import Split
from shearscore.simulate.synthetic import synthetic
from shearscore.training.config import Config, PopulationConfig


@dataclass(frozen=True)
class Inputs:
    config: Config
    split: Split
    digests: dict[str, str]  # of each input file's content, by the config key of its path


def read_inputs(config: Config) -> Inputs:
    split = read_population(config.population)
    survey = config.survey
    psf = torch.from_numpy(survey.psf_image)[None]
    for preparation in (config.model.preparation, fpfs.baseline().preparation):
        deconvolver = Deconvolver(preparation, psf, survey.pixel_scale, psf.shape[1:])
        if (amplification := deconvolver.amplification.item()) > MAX_AMPLIFICATION:
            raise InputError(f"survey.psf: {unusable_psf(amplification, preparation)}")
    paths = {"population.path": config.population.path, "survey.psf.path": survey.psf.path}
    return Inputs(config, split, {key: _digest(path) for key, path in paths.items() if path})


def read_population(config: PopulationConfig) -> Split:
    """The split depends on the population's seed alone, so runs share their test galaxies."""
    rng = np.random.default_rng(config.seed)
    if config.path is None:
        assert config.size is not None
        population = synthetic(config.size, config.magnitude_limit, rng)
    else:
        read = read_cosmos if config.name == "cosmos" else read_catsim
        population = read(config.path.expanduser(), config.magnitude_limit)
    return population.split(config.validation_fraction, config.test_fraction, rng)


def _digest(path: Path) -> str:
    with path.expanduser().open("rb") as stream:
        return f"sha256:{hashlib.file_digest(stream, 'sha256').hexdigest()[:16]}"
