"""The file of ``--write-mask``: the image's own bad pixels, and the defects that were found."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from shearscore.clean.defects import SATURATED, Defect
from shearscore.files import atomic
from shearscore.images.overview import TILE
from shearscore.observations.inspection import Inspection

FORMAT = 1


def write_mask(path: Path, found: Inspection) -> None:
    """A strip at a time. The bits are named in the header as Rubin names them."""
    image = found.observation
    ny, nx = image.shape
    header = fits.PrimaryHDU(np.zeros((1, 1), np.uint8)).header
    header.update(NAXIS1=nx, NAXIS2=ny, MASKFMT=(FORMAT, "of shearscore's masks"))
    header.update({f"HIERARCH MP_{each.name}": each.bit_length() - 1 for each in Defect})
    if image.projection and image.projection.wcs:
        header.extend(image.projection.wcs.to_header(relax=True))
    with atomic(path) as scratch:
        scratch.unlink(missing_ok=True)  # since astropy would append to it
        with fits.StreamingHDU(str(scratch), header) as stream:
            for start in range(0, ny, TILE // 4):
                box = slice(start, min(start + TILE // 4, ny)), slice(0, nx)
                values, patch = found.defects.within(box), image.read(*box)
                values[patch.saturated & (values & np.uint8(SATURATED) == 0)] |= np.uint8(
                    Defect.SAT
                )
                values[patch.bad & (values == 0)] = Defect.BAD
                stream.write(values)
