"""One random stream for each part of a field, so that switching a part on changes no other."""

from enum import IntEnum

import numpy as np

from shearscore.errors import InputError


class FieldStream(IntEnum):
    GALAXIES = 0
    POSITIONS = 1
    COLOURS = 2
    CLUSTERS = 3
    STARS = 4
    PSF = 5
    DEPTH = 6
    BAD_COLUMNS = 7
    COSMIC_RAYS = 8
    SKY_NOISE = 9
    PHOTON_NOISE = 10
    NOISE_IMAGE = 11
    FRESH_NOISE = 12
    BINARIES = 13
    HOT_PIXELS = 14
    TRAILS = 15
    DIFFUSE_LIGHT = 16
    WILD_VARIANCE = 17
    CARRIED_NOISE = 18
    POINTINGS = 19
    SHEAR_FIELD = 30


def generator(seed: int, part: FieldStream, *more: int) -> np.random.Generator:
    for each in (seed, *more):
        if not isinstance(each, int | np.integer) or each < 0:
            raise InputError(f"the seed is {each!r}; give a whole number of at least 0")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(part, *more)))
