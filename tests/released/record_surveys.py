"""Record the first release that had whole images and surveys. Run it on that release alone.

PYTHONPATH=tests python tests/released/record_surveys.py FOLDER
"""

import json
import os
import sys
import tarfile
import tempfile
from pathlib import Path

import released_inputs as released
from survey_sky import arguments, write_image, write_manifest

import shearscore
from shearscore.cli import main

if __name__ == "__main__":
    (output := Path(sys.argv[1]).resolve()).mkdir()
    os.chdir(tempfile.mkdtemp())
    interface = {
        "calls": released.calls(),
        "shear_fields": released.shear_fields(),
        "commands": released.commands(),
    }
    (output / "interface.json").write_text(json.dumps(interface) + "\n")
    for name in "ab":
        write_image(name)
    write_manifest("a", "b")
    main(arguments("--workers=1"))
    main(["detect", "a.fits", "--psf=psf.fits", "-o", "catalog.fits"])
    shears = {
        name: shearscore.mean_shear(shearscore.read_catalog(name)).g.tolist()
        for name in ("out", "catalog.fits")
    }
    (output / "expected.json").write_text(json.dumps(shears) + "\n")
    with tarfile.open(output / "files.tar.xz", "w:xz") as archive:
        archive.add(".")
