"""Real galaxies from HST, as populations."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import galsim
import numpy as np
from astropy.io import fits

from shearscore.simulate.pictured import read_hst
from shearscore.simulate.population import Pictured
from shearscore.simulate.profiles import from_profiles

FAINTEST = 24.5


def of_galsim(path: Path) -> Pictured:
    """Those of a ``galsim.RealGalaxyCatalog``."""
    return built_once(read_hst(path, FAINTEST))


def built_once(galaxies: Pictured) -> Pictured:
    """A ring test draws each galaxy many times, and to build one takes longer than to draw it."""
    return replace(galaxies, picture=np.array([cache(each) for each in galaxies.picture], object))


def segmented(path: Path) -> Pictured:
    """A cube of cut-outs with their sky set to 0. HST's PSF and noise count as part of a galaxy."""
    pixels, header = fits.getdata(path, "GALAXIES", header=True)
    profiles = []
    for each in pixels.astype(float):
        image = galsim.Image(each, scale=header["PIXSCALE"])
        y, x = (
            (np.indices(each.shape) - (len(each) - 1) / 2).reshape(2, -1)
            @ each.ravel()
            / each.sum()
        )
        profiles.append(galsim.InterpolatedImage(image, offset=(x, y)))  # about its centroid
    return from_profiles(profiles, header["MAGZERO"])
