"""The exposures that the flags of ``shearscore simulate --field`` ask for."""

import math
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from shearscore.commands.arguments.simulations import DITHER, EXPOSURE_FLAGS
from shearscore.errors import InputError, check_range
from shearscore.simulate.fields.pointing import MAX_WCS_SHEAR, Pointing
from shearscore.simulate.fields.scene import SIDE_RANGE
from shearscore.simulate.fields.streams import FieldStream, generator

MAX_EXPOSURES, MAX_DITHER = 200, 1800.0


class PlannedExposure(NamedTuple):
    """One exposure, which is taken in every band. Its seeing and noise are those of i."""

    pointing: Pointing | None  # None for the scene's own pixels
    fwhm: float
    noise_sigma: float


def frames_of(given: Namespace, shape: tuple[int, int]) -> list[PlannedExposure]:
    if all(_value(given, flag) is None for flag in EXPOSURE_FLAGS):
        return [PlannedExposure(None, given.psf_fwhm, given.noise_sigma)]
    count = 1 if given.exposures is None else given.exposures
    dither = DITHER * (count > 1) if given.dither is None else given.dither
    check_range("--exposures", count, 1, MAX_EXPOSURES)
    check_range("--dither (arcsec)", dither, 0, MAX_DITHER)
    shear = check_range("--wcs-shear", given.wcs_shear or 0, 0, MAX_WCS_SHEAR)
    for side in shape:
        check_range("the image's side (pixels)", side, *SIDE_RANGE)

    def for_each(flag: str, default: float) -> list[float]:
        values = _value(given, flag) or [default]
        if len(values) not in (1, count):
            raise InputError(
                f"{flag} has {len(values)} values, and --exposures is {count}; give one value for "
                "all, or one for each exposure"
            )
        return values * (count // len(values))

    scales, turns = for_each("--pixel-scale", Pointing.pixel_scale), for_each("--rotate", 0)
    widths = for_each("--exposure-fwhm", given.psf_fwhm)
    noises = for_each("--exposure-noise", given.noise_sigma)
    frames = []
    for number in range(count):
        rng = generator(given.seed, FieldStream.POINTINGS, number)
        u, v = rng.uniform(-dither, dither, 2).tolist()
        g = complex(shear * np.exp(2j * np.pi * rng.random()))
        turn = math.radians(turns[number])
        pointing = Pointing(
            scales[number], (u, v), turn, g.real, g.imag, shape=shape, number=number
        )
        frames.append(PlannedExposure(pointing, widths[number], noises[number]))
    return frames


def scene_grid(
    frames: list[PlannedExposure], shape: tuple[int, int]
) -> tuple[tuple[int, int], float]:
    """The shape and the pixel scale of a scene that fills all the exposures."""
    pointings = [each.pointing for each in frames if each.pointing]
    if not pointings:
        return shape, Pointing.pixel_scale
    coarsest = Pointing(max(each.pixel_scale for each in pointings))
    whole = coarsest.covering(np.concatenate([each.corners for each in pointings]))
    return whole.size, whole.pixel_scale


def _value(given: Namespace, flag: str) -> Any:
    return getattr(given, flag.removeprefix("--").replace("-", "_"))
