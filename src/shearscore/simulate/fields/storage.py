"""Write a field as FITS in strips of rows, so that no whole plane is ever in memory."""

from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.simulate.fields.defects import MASK_BITS
from shearscore.simulate.fields.observe import Effects, Field, observe
from shearscore.simulate.fields.rendering import Rendering

FORMAT = 1
STRIP_PIXELS = 2**23
FITS_BLOCK = 2880
"""The data of each extension are padded to a multiple of this many bytes."""
SMOOTH_CELLS = (16, 16)
"""A PSF that varies smoothly is written as it is at the centres of these cells."""
UNITS = {"ra": "deg", "dec": "deg", "magnitude": "mag", "half_light_radius": "arcsec"}


def write_field(
    path: Path,
    rendering: Rendering,
    effects: Effects,
    progress: Callable[[int], object] = lambda rows: None,
) -> None:
    """What ``observe(rendering, 0, effects)`` gives, with the truth of the sources on the image."""
    height, width = rendering.shape
    step = max(1, STRIP_PIXELS // width)
    with path.open("wb") as stream:
        for first in range(0, height, step):
            rows = range(first, min(first + step, height))
            strip = observe(rendering, 0, effects, rows=rows)
            if first == 0:
                starts = _lay_out(stream, strip, rendering)
            for name, plane in _planes(strip).items():
                stream.seek(starts[name] + first * plane[0].nbytes)
                stream.write(plane.astype(plane.dtype.newbyteorder(">")).data)
            progress(len(rows))
    truth = Table(rendering.truth, units=UNITS)[rendering.truth["inside"]]
    truth.remove_column("inside")
    table = fits.BinTableHDU(truth, name="TRUTH")
    with fits.open(path, "append") as written:
        written.append(table)


def write_psf(path: Path, rendering: Rendering) -> None:
    psf = rendering.psf.given
    images = rendering.psf.by_cell(SMOOTH_CELLS) if callable(psf) else psf
    cards = [("PIXSCALE", rendering.pixel_scale, "arcsec"), ("FILTER", rendering.band.name)]
    fits.writeto(path, images, fits.Header(cards))


def _planes(field: Field) -> dict[str, NDArray]:
    planes = {
        "IMAGE": field.image,
        "MASK": field.mask,
        "VARIANCE": field.variance,
        "NOISE": field.noise_image,
    }
    return {name: plane for name, plane in planes.items() if plane is not None}


def _lay_out(stream: BinaryIO, strip: Field, rendering: Rendering) -> dict[str, int]:
    """Write the headers, with room between them. Returns the byte at which each plane starts."""
    primary, cards = fits.PrimaryHDU().header, _cards(strip, rendering)
    primary.extend(cards)
    stream.write(primary.tostring().encode("ascii"))
    height, starts = rendering.shape[0], {}
    for name, plane in _planes(strip).items():
        header = fits.ImageHDU(plane, strip.wcs.to_header(), name).header
        header["NAXIS2"] = height
        if name == "IMAGE":
            header.extend(cards)
        if name == "MASK":
            header.update({f"MP_{defect}": bit for defect, bit in MASK_BITS.items()})
        stream.write(header.tostring().encode("ascii"))
        starts[name], size = stream.tell(), height * plane[0].nbytes
        stream.seek(starts[name] + FITS_BLOCK * int(np.ceil(size / FITS_BLOCK)))
    stream.truncate()
    return starts


def _cards(field: Field, rendering: Rendering) -> list[tuple[str, object, str]]:
    first, second = ("east-west", "NW-SE") if rendering.pointing else ("x", "x = y")
    cards: list[tuple[str, object, str]] = [
        ("FIELDFMT", FORMAT, "of shearscore's simulated fields"),
        ("PIXSCALE", field.pixel_scale, "arcsec"),
        ("MAGZERO", field.zero_point, "the magnitude of a flux of 1"),
        ("FILTER", field.band, ""),
        ("G1", rendering.g1, f"the true shear; > 0 stretches along {first}"),
        ("G2", rendering.g2, f"the true shear; > 0 stretches along {second}"),
        ("SEED", rendering.scene.seed, ""),
    ]
    if field.noise_sigma is not None:
        cards.append(("NOISE", field.noise_sigma, "standard deviation of a pixel"))
    if field.saturation is not None:
        cards.append(("SATURATE", field.saturation, "counts"))
    if halo := rendering.halo:
        cards += [
            ("HALOMASS", halo.mass, "M200 in solar masses / h, at CRVAL1, CRVAL2"),
            ("HALOCONC", halo.concentration, "the halo's concentration"),
            ("HALOZ", halo.redshift, "the halo's redshift"),
            ("SOURCEZ", halo.source_redshift, "the galaxies' redshift"),
        ]
    return cards
