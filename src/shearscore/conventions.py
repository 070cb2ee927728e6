"""The units, signs, flags and requirement that every part of the package shares."""

from enum import IntFlag

ZERO_POINT = 30.0
"""Inside the package, a flux of 1 is this magnitude."""

SIDE_RANGE = (8, 1024)
"""The pixels that a stamp or a PSF image may have along one side."""

REQUIREMENT = 2e-3
"""The largest |m| that a Stage IV survey allows."""
ADDITIVE_REQUIREMENT = 2e-4
"""The same for |c|."""
REFERENCE_SHAPE_NOISE = 0.26
"""n_eff counts galaxies that have this shape noise."""
REFERENCE_SHEAR = 0.02
"""The |g| at which m is quoted."""

SIGNS = {
    "sky": "g1>0 stretches east-west; g2>0 from south-east to north-west",
    "pixels": "g1>0 stretches along x; g2>0 along x=y",
}
"""What each component of the shear means, in each frame. Both are GalSim's."""
MAD_TO_SIGMA = 1.4826
"""A normal distribution's width, over the median of its absolute deviations."""


class Flag(IntFlag):
    """Why a row has no measurement. A catalogue's ``flags`` column is the sum of these."""

    BAD_PIXEL = 1
    BLANK = 2
    OFF_CENTRE = 4
    BAD_PSF = 8
    OUT_OF_RANGE = 16
    EDGE = 32
    MASKED = 64
