"""The files that surveys put beside an image, by their names."""

import re
from collections.abc import Sequence
from pathlib import Path

FITS = r"\.fits?(\.fz|\.gz)?$"
RENAMINGS = {
    "weight": (
        (r"_(o[os])i_", r"_\1w_"),  # DECam
        (r"-image-", "-invvar-"),  # the Legacy Survey
        (r"_sci(?=\.)", "_wht"),  # HST
        (FITS, ".weight.fits"),  # SWarp
        (FITS, "_weight.fits"),
    ),
    "variance": (
        (r"(skycell.*|unconv)" + FITS, r"\1.wt.fits"),  # Pan-STARRS
        (FITS, ".var.fits"),
        (FITS, "_var.fits"),
        (FITS, "_variance.fits"),
    ),
    "rms": ((FITS, ".rms.fits"), (FITS, "_rms.fits")),
    "mask": (
        (r"_(o[os])i_", r"_\1d_"),
        (r"-image-\w+", "-maskbits"),
        (FITS, ".flag.fits"),
        (FITS, ".mask.fits"),
        (FITS, "_mask.fits"),
    ),
    "psf": (
        (r"(\.[NS]\d+)?" + FITS, "-psfex.fits"),  # legacypipe
        (r"_immasked" + FITS, "_psfexcat.psf"),  # DES
        (FITS, "_psfcat.psf"),
        (FITS, ".psf"),  # PSFEx
        (FITS, ".psf.fits"),
        (FITS, "_psf.fits"),
    ),
}


def sibling(path: Path, role: str) -> Path | None:
    """Any of them may be compressed, whether or not the image is."""
    for pattern, replacement in RENAMINGS.get(role, ()):
        name, changes = re.subn(pattern, replacement, path.name, count=1)
        for ending in ("", ".fz", ".gz") if changes else ():
            found = path.with_name(re.sub(r"\.(fz|gz)$", "", name) + ending)
            if found.is_file():
                return found
    return None


def with_siblings(paths: Sequence[Path]) -> list[Path]:
    beside = (sibling(path, role) for path in paths for role in RENAMINGS)
    return [*paths, *filter(None, beside)]
