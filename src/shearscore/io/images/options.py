"""What a user says of an image. It outranks what the files say."""

from dataclasses import dataclass
from typing import Any

FILES = ("mask", "variance", "weight", "rms", "noise_image", "noise_power")
"""The options that name a file which may be switched off."""
TABLES = ("bright_stars", "stars")
"""Those that name a table."""


@dataclass(frozen=True)
class Options:
    """The arguments of ``read_observation``, which describes them."""

    psf: Any = None
    mask: Any = None
    variance: Any = None
    weight: Any = None
    rms: Any = None
    noise_image: Any = None
    noise_power: Any = None
    band: str | None = None
    bands: Any = None
    pixel_scale: float | None = None
    zero_point: float | None = None
    noise_sigma: float | None = None
    mask_planes: Any = None
    bad_bits: Any = None
    subtract_sky: bool = False
    psf_sampling: float | None = None
    psf_pixel: str | None = None
    frame: str | None = None
    sky_box: float | None = None
    find_defects: bool | None = None
    saturation: float | None = None
    bright_stars: Any = None
    stars: Any = None
