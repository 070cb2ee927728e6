"""What a release is pinned by: a description of its interface, and the calls that made its files.

``released/record.py`` runs these once on the release. The tests run them again on today's code.
"""

import dataclasses
import inspect
import tarfile

import galsim
import numpy as np
from support import GALAXY, MOFFAT, ROOT, draw

import shearscore
import shearscore.theory
from shearscore.commands.arguments import parser

FORMAT_1 = ROOT / "tests/released/format-1"
WITH_SURVEYS = ROOT / "tests/released/with-surveys"
SUFFIXES = ("fits", "parquet", "hdf5", "ecsv", "csv")
TINY = ("population.size=400", "trainer.workers=0", "evaluate.n_galaxies=16")
RUNS = {
    "paper": (*TINY, "model.architecture.fields=1"),
    "direct": (*TINY, "experiment=[score,debug]"),
}
STUDY = (*RUNS["paper"], "sweep.n_galaxies=16", "sweep.retrains=0")


def unpack(folder, release=FORMAT_1):
    """The files that the release wrote."""
    with tarfile.open(release / "files.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def stamps():
    """Noisy stamps and their elliptical PSF."""
    psf = MOFFAT.shear(g1=0.03, g2=-0.02)
    ring = [GALAXY.rotate(30 * i * galsim.degrees).shear(g1=0.02, g2=-0.01) for i in range(6)]
    images = np.stack([draw(galaxy, psf, offset=(0.3, -0.2)) for galaxy in ring])
    return images + np.random.default_rng(0).normal(0, 0.6, images.shape), draw(psf=psf)


def measured(estimator):
    catalog = shearscore.load(estimator).measure(*stamps(), pixel_scale=0.2, noise_sigma=0.6)
    return {name: catalog[name].tolist() for name in catalog.colnames}


def calls():
    """Each public function's arguments, as name, kind and default."""
    functions = {name: getattr(shearscore, name) for name in shearscore.__all__}
    functions |= {
        f"theory.{name}": function
        for name, function in inspect.getmembers(shearscore.theory, inspect.isfunction)
        if function.__module__ == "shearscore.theory" and not name.startswith("_")
    }
    functions["Estimator.measure"] = shearscore.load("fpfs").measure
    functions["Estimator.detect"] = shearscore.load("fpfs").detect
    functions["Shear.posterior"] = _shear().posterior
    return {
        name: [
            [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
            for each in inspect.signature(function).parameters.values()
        ]
        for name, function in functions.items()
    }


def shear_fields():
    return [field.name for field in dataclasses.fields(_shear())]


def _shear():
    return shearscore.mean_shear(measured("fpfs"))


def commands():
    """Each command's arguments, by every spelling."""
    (subparsers,) = (each.choices for each in parser()._actions if each.dest == "command")
    return {
        name: {
            spelling: {
                "nargs": action.nargs,
                "required": action.required,
                "choices": action.choices and list(action.choices),
                "default": action.default,
            }
            for action in command._actions
            for spelling in action.option_strings or [action.dest]
        }
        for name, command in subparsers.items()
    }


def config(*overrides):
    """The composed config, by dotted key."""
    import hydra
    from omegaconf import OmegaConf

    def flat(values, prefix=""):
        for name, value in values.items():
            if isinstance(value, dict):
                yield from flat(value, f"{prefix}{name}.")
            else:
                yield prefix + name, value

    with hydra.initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        return dict(flat(OmegaConf.to_container(hydra.compose("train", list(overrides)))))
