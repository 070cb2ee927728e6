"""A small survey for the tests: one scene drawn by GalSim, and images cut from it."""

import json
from functools import cache
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from field_images import SIGMA, field_image, noisy, psf_image

from shearscore.cli import main

SHAPE, SIDE, EDGE = (200, 200), 130, 10
"""In pixels: the scene, an image, and the rim of an image in which sources are flagged."""
CORNERS = {"a": (0, 0), "b": (70, 0), "c": (0, 70), "d": (70, 70)}
MIDDLE = 99.5
PLACES = [(x, y) for x in (22, 48, 74, MIDDLE, 125, 151, 177) for y in (22, 48, 74, MIDDLE, 125)]
"""Those at ``MIDDLE`` lie right on a boundary between images, and one on that of all four."""


@cache
def scene():
    return field_image(SHAPE, PLACES)


def header(corner=(0, 0), centre=(0.0, -30.0), **cards):
    """By default the scene straddles a right ascension of 0."""
    wcs = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_1": -0.2 / 3600, "CD2_2": 0.2 / 3600}
    for axis, start, value in zip((1, 2), corner, centre or (), strict=False):
        wcs |= {f"CRPIX{axis}": MIDDLE + 1 - start, f"CRVAL{axis}": value}
    units = {"PIXSCALE": 0.2, "MAGZERO": 30, "NOISE": SIGMA}
    return fits.Header((wcs if centre else {}) | units | cards)


def write_image(name, corner=None, seed=None, blank=None, **options):
    """Each image has its own noise, so no two agree on just where a source is."""
    x, y = corner = corner or CORNERS[name[0]]
    pixels = noisy(scene()[y : y + SIDE, x : x + SIDE], seed or int.from_bytes(name.encode()))
    if blank:
        pixels[blank] = np.nan
    fits.writeto(f"{name}.fits", pixels, header(corner, **options), overwrite=True)
    if not Path("psf.fits").exists():
        fits.writeto("psf.fits", psf_image())


def write_manifest(*rows, names="image,psf"):
    """A row without a comma is just the name of an image."""
    lines = [row if "," in row else f"{row}.fits,psf.fits" for row in rows]
    Path("images.csv").write_text("\n".join([names, *lines]) + "\n")


def arguments(*more, output="out"):
    return ["survey", "images.csv", "-o", output, "--estimator=fpfs-field", "--quiet", *more]


def survey(address, *more, output="out"):
    main(arguments("--scheduler", address, *more, output=output))


def times_found(catalog, centre=(0.0, -30.0)):
    """For each of ``PLACES``, the unflagged rows there."""
    truth = WCS(header(centre=centre)).pixel_to_world(*np.transpose(PLACES))
    rows = catalog[catalog["flags"] == 0]
    apart = SkyCoord(rows["ra"], rows["dec"], unit="deg")[:, None].separation(truth)
    return (apart.arcsec < 0.5).sum(0)


def square_arcmin(pixels):
    return pixels * (0.2 / 60) ** 2


def parts(folder="out"):
    """When each was written, by the first word of its name."""
    found = Path(folder).glob("*.parquet")
    return {path.name.partition("-")[0]: path.stat().st_mtime_ns for path in found}


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.parquet")}


def index(folder="out"):
    return json.loads(Path(folder, "_survey.json").read_text())
