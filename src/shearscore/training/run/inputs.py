"""Read and check all that a run takes from outside, before any work starts."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, unusable_psf
from shearscore.errors import InputError
from shearscore.estimators import fpfs, storage
from shearscore.estimators.contract import check_network
from shearscore.measure.stamps.preparer import StampPreparer
from shearscore.simulate.catalogs import read_catsim, read_cosmos
from shearscore.simulate.pictured import read_hst
from shearscore.simulate.population import Split
from shearscore.simulate.synthetic import synthetic
from shearscore.training import added_keys
from shearscore.training.config import Config, FitConfig, PopulationConfig, StageName
from shearscore.training.recipes.legacy_direct.noise_pool import NoisePool
from shearscore.training.recipes.score.student import check_conditions
from shearscore.training.recipes.sky import shards as sky_shards
from shearscore.training.run import networks

SHARED_SECTIONS = ("seed", "recipe", "renderer", "population", "survey", "model", "calibration")
"""Every stage depends on these. It also depends on its own section, and on earlier stages'."""
SKY_SECTIONS = ("seed", "recipe", "sky")
"""In their place for the sky, which simulates nothing and takes its model from a file."""
OF_SKY_TRAINING = {f"sky.{name}" for name in (*FitConfig.model_fields, "smoothness")}
"""The peaks do not depend on these."""


@dataclass(frozen=True)
class Inputs:
    config: Config
    split: Split
    digests: dict[str, str]  # of each input file's content, by the config key of its path

    def settings(self, stage: StageName) -> dict[str, Any]:
        """By dotted key, all that the output of ``stage`` depends on."""
        chain = self.config.chain
        sections = {*SHARED_SECTIONS, *chain[: chain.index(stage) + 1]}
        if self.config.recipe == "sky":
            sections = set(SKY_SECTIONS)
        settings = flatten(self.config.model_dump(mode="json", include=sections))
        if stage == "peaks":
            settings = {key: each for key, each in settings.items() if key not in OF_SKY_TRAINING}
        # A file counts by its content: it may be moved, and it must not change unseen.
        digests = {key: each for key, each in self.digests.items() if key in settings}
        return added_keys.recorded(settings | digests)


def read_inputs(config: Config, known: Inputs | None = None) -> Inputs:
    """``known`` are another run's inputs. If it has the same population, that is not read again."""
    if known and known.config.population == config.population:
        split, digest = known.split, known.digests.get("population.path")
    else:
        split, digest = read_population(config.population), _digest(config.population.path)
    if config.recipe == "sky":
        return Inputs(config, split, _sky_digests(config))
    if "sample" not in config.chain:
        _check_psf(config)
    digests = {"population.path": digest, "survey.psf.path": _digest(config.survey.psf.path)}
    if config.recipe == "direct":
        # Drawing the pool checks that each PSF in the range can be deconvolved.
        NoisePool.draw(config.survey, config.direct.range, config.model.preparation)
    if isinstance(config.model.network, dict):
        untrained = networks.build(config, None)
        check_network(untrained.network, untrained.preparation)
        # Edited code is another network, and must not be given the stages of the old one.
        code = _digest(networks.source_file(untrained.network))
        digests["model.network._target_"] = f"{config.model.network['_target_']} {code}"
    if config.sample and "sample" in config.chain:
        check_conditions(config, networks.build(config, None))
    stage = config.final_stage
    if start := getattr(getattr(config, stage), "start_from", None):
        estimator = networks.estimator_of(start, stage)
        networks.build(config, estimator)  # which checks that it fits the model
        digests[f"{stage}.start_from"] = _digest(networks.trainable_of(estimator) or estimator)
    return Inputs(config, split, {key: digest for key, digest in digests.items() if digest})


def _sky_digests(config: Config) -> dict[str, str]:
    """Once the start is seen to be a network that stays symmetric as it is trained."""
    assert config.sky is not None
    start = storage.read(path := networks.estimator_of(config.sky.start_from, "sky"))
    sky_shards.pattern_for(start, config.sky)
    check_network(networks.trainable(start.network, start.preparation, path), start.preparation)
    images = sky_shards.manifest_digest(config.sky)
    return {"sky.images": images, "sky.start_from": str(_digest(path))}


def _check_psf(config: Config) -> None:
    survey = config.survey
    psf = torch.from_numpy(survey.psf_image)[None]
    for preparation in (config.model.preparation, fpfs.baseline().preparation):
        preparer = StampPreparer(preparation, psf, survey.pixel_scale, psf.shape[1:])
        if (amplification := preparer.deconvolver.amplification.item()) > MAX_AMPLIFICATION:
            raise InputError(f"survey.psf: {unusable_psf(amplification, preparation)}")


def read_population(config: PopulationConfig) -> Split:
    """The split depends on the population's seed alone, so runs share their test galaxies."""
    rng = np.random.default_rng(config.seed)
    if config.path is None:
        assert config.size is not None
        population = synthetic(config.size, config.magnitude_limit, rng)
    else:
        read = {"cosmos": read_cosmos, "catsim": read_catsim, "hst": read_hst}[config.name]
        population = read(config.path.expanduser(), config.magnitude_limit)
    return population.split(config.validation_fraction, config.test_fraction, rng)


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested sections as one mapping with dotted keys."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        key = prefix + name
        flat |= flatten(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return flat


def _digest(path: Path | None) -> str | None:
    if path is None:
        return None
    with path.expanduser().open("rb") as stream:
        return f"sha256:{hashlib.file_digest(stream, 'sha256').hexdigest()[:16]}"
