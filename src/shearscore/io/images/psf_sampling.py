"""What the header of a PSF's image says of the pixels that it is sampled on."""

import numpy as np

from shearscore.errors import InputError, note
from shearscore.images.projection import of_header, scale_of
from shearscore.io.images import headers
from shearscore.io.images.parts import Images
from shearscore.io.images.settings import SCALE_TOLERANCE, HeaderSettings

OVERSAMPLING_KEYS = ("OVERSAMP", "OVERSAMPLING", "OVERSMPL", "OVSAMP", "OSAMP")
OWN_SCALE_KEYS = ("PSF_SCALE", "PSF_PIXEL_SCALE")
NEGLIGIBLE = 1e-3
"""A PSF whose pixels are wrong by this share gives an m of about as much."""
OTHER_PIXELS = 0.1
"""A scale that differs from the image's by more than this share is no nominal value of it."""


def stated(psf: Images, settings: HeaderSettings) -> tuple[float, str]:
    """The step between samples in the image's pixels, and whose pixel response they hold."""
    for step, _ in headers.numbers(psf.header, "PSF_SAMP"):
        if step > 0:  # PSFEx takes 0 for "choose one"
            return step, "image"
    # WebbPSF keeps OVERSAMP on the images that it has binned, and says so in DET_SAMP.
    for factor, _ in headers.numbers(psf.header, "DET_SAMP", *OVERSAMPLING_KEYS):
        if factor > 0:
            return 1 / factor, "own"
    scales = [each.value for each in headers.numbers(psf.header, *OWN_SCALE_KEYS)]
    scales += _wcs_scale(psf, settings) + [each.value for each in headers.pixel_scales(psf.header)]
    if not scales:
        return 1, "own"

    def off(scale: float) -> float:
        """Where the image's header has a nominal or a wrong scale, the PSF's may share it."""
        return min(abs(scale / each - 1) for each in settings.scales)

    # The PSF's header may inherit the image's scale, and state its own by another keyword.
    scale = next((each for each in scales if off(each) > OTHER_PIXELS), scales[0])
    step = scale / settings.pixel_scale
    if off(scale) > SCALE_TOLERANCE:
        return step, "own"
    if off(scale) > NEGLIGIBLE:
        note(
            f'the PSF states pixels of {scale:.4g}" and the image of {settings.pixel_scale:.4g}", '
            f"and they are taken to be the same; if they are not, give --psf-sampling {step:.4f}"
        )
    return 1, "own"


def _wcs_scale(psf: Images, settings: HeaderSettings) -> list[float]:
    try:
        projection = of_header(psf.header)
    except InputError:  # the image's own WCS is reported, or has been passed over by choice
        return []
    if projection is None:
        return []
    scale = projection.pixel_scale(psf.shape)
    if settings.projection:
        of_image = settings.jacobians[0] / scale_of(settings.jacobians[0])
        if np.abs(projection.central_jacobian(psf.shape) / scale - of_image).max() > 0.05:
            note(
                f"the WCS of {psf.label} is turned or flipped against the image's, and the PSF is "
                "used as it is stored; check that it is drawn on the image's axes"
            )
    return [scale]
