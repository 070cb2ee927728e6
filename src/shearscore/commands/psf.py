"""``shearscore psf``."""

from argparse import Namespace

import numpy as np

from shearscore.commands.image_flags import (
    check_fits_name,
    check_masks,
    input_paths,
    reading_keywords,
)
from shearscore.files import check_output
from shearscore.io.images import fitted_psf
from shearscore.io.images.defect_mask import write_mask
from shearscore.io.images.files import ImageFile, split_name
from shearscore.io.images.observation import read_observation
from shearscore.io.images.siblings import sibling
from shearscore.observations.inspection import fitted_inspection
from shearscore.psf.forms import FROM_STARS
from shearscore.psf.residuals import RESIDUAL_COLUMNS


def run(given: Namespace) -> None:
    inputs = input_paths(given, given.image)
    beside = sibling(split_name(given.image)[0], "psf")
    if beside == given.output and fitted_psf.holds_model(ImageFile(given.output)):
        inputs.remove(given.output)  # an earlier fit may be replaced, and a survey's own PSF not
    check_fits_name(given.output)
    check_output(given.output, *inputs)
    check_masks([given.write_mask] if given.write_mask else [], 1, given.output, *inputs)
    keywords = reading_keywords(given)
    found, psf = fitted_inspection(read_observation(given.image, FROM_STARS, **keywords))
    fitted_psf.write(given.output, psf, found.observation.pixel_scale)
    stars = psf.stars[psf.stars["weight"] > 0.5]
    size, e1, e2 = (np.median(np.abs(stars[name])) for name in RESIDUAL_COLUMNS)
    print(f"{len(stars)} stars; each differs from the fit to the others by a median of")
    print(f"  {size:.2%} in size, and {e1:.4f} and {e2:.4f} in e1 and e2")
    print(f"wrote {given.output}")
    if given.write_mask:
        write_mask(given.write_mask, found)
        print(f"wrote {given.write_mask}")
