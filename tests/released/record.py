"""Record a release's interface and files. Run it on that release, and never again.

PYTHONPATH=tests python tests/released/record.py FOLDER
"""

import json
import os
import shutil
import sqlite3
import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import released_inputs as released
from astropy.io import fits
from catalogs import gaussian_marginal
from support import ROOT, sweep, train

import shearscore
from shearscore.cli import main

OUTPUT = Path(sys.argv[1]).resolve()


def record_interface():
    default = released.config()
    options = [f"{path.parent.name}={path.stem}" for path in sorted(ROOT.glob("conf/*/*.yaml"))]
    changes = {
        option: {
            key: value
            for key, value in released.config(option).items()
            if key not in default or default[key] != value
        }
        for option in options
    }
    dump(
        "interface.json",
        {
            "calls": released.calls(),
            "shear_fields": released.shear_fields(),
            "commands": released.commands(),
            "config": default,
            "config_options": changes,
        },
    )


def record_catalogues():
    images, psf = released.stamps()
    fits.writeto("stamps.fits", images, fits.Header({"PIXSCALE": 0.2, "NOISE": 0.6, "MAGZERO": 30}))
    fits.writeto("psf.fits", psf)
    outputs = [("-o", f"catalog.{suffix}") for suffix in released.SUFFIXES]
    for output in (*outputs, ("--shard=0/2", "-o", "0.fits"), ("--shard=1/2", "-o", "1.fits")):
        main(["measure", "stamps.fits", "--psf=psf.fits", "--quiet", *output])
    Path("stamps.fits").unlink()
    Path("psf.fits").unlink()
    table, _ = gaussian_marginal(2000, 0.02)
    shearscore.reweight(table, on="flux", save="weighting.json")
    return shearscore.reweight(table[:20], weighting="weighting.json")["e1"].tolist()


def record_training():
    for name, overrides in released.RUNS.items():
        train(Path(name), *overrides)
    sweep(Path("study"), *released.STUDY, "sweep.n_trials=2")
    with closing(sqlite3.connect("study/study.db")) as study, study:  # which names the host
        study.execute("update trial_user_attributes set value_json = 'null' where key = 'worker'")
    shutil.rmtree("study/trials")
    for pattern in ("*.html", "*.png", "*.lock"):  # each is made again
        for path in Path().rglob(pattern):
            path.unlink()


def dump(name, document):
    (OUTPUT / name).write_text(json.dumps(document) + "\n")


if __name__ == "__main__":
    OUTPUT.mkdir()
    os.chdir(tempfile.mkdtemp())
    record_interface()
    weighted = record_catalogues()
    record_training()
    estimators = ("fpfs", "lsst-i", *(f"{name}/estimator.pt" for name in released.RUNS))
    measured = {name: released.measured(name) for name in estimators}
    dump("expected.json", {"measured": measured, "weighted_e1": weighted})
    with tarfile.open(OUTPUT / "files.tar.xz", "w:xz") as archive:
        archive.add(".")
