"""``shearscore simulate``, of stamps."""

from argparse import Namespace

import numpy as np
from astropy.io import fits

from shearscore.errors import check_range
from shearscore.files import atomic
from shearscore.progress import progress_bar
from shearscore.simulate.batches import Simulator, Stream
from shearscore.simulate.survey import PSF, Survey
from shearscore.simulate.synthetic import synthetic

BATCH, GALAXIES, MAGNITUDE_LIMIT = 256, 37_000, 24.5


def run(given: Namespace) -> None:
    check_range("--number", given.number, 1)
    survey = Survey(PSF(fwhm=given.psf_fwhm), noise_sigma=given.noise_sigma)
    population = synthetic(GALAXIES, MAGNITUDE_LIMIT, np.random.default_rng(given.seed))
    simulator = Simulator(population, survey, given.seed, Stream.TEST)

    scale = ("PIXSCALE", survey.pixel_scale, "arcsec")
    header = fits.PrimaryHDU(survey.psf_image[None]).header
    header["NAXIS3"] = given.number
    header.extend(
        [
            scale,
            ("MAGZERO", survey.zero_point, "the magnitude of a flux of 1"),
            ("NOISE", survey.noise_sigma, "standard deviation of a pixel"),
            ("G1", given.g1, "the true shear; > 0 stretches along x"),
            ("G2", given.g2, "the true shear; > 0 stretches along x = y"),
        ]
    )
    bar = progress_bar("simulate", given.number, 0, "stamps", not given.quiet)
    with bar, atomic(given.output) as stamps, atomic(given.psf) as psf:
        fits.writeto(psf, survey.psf_image, fits.Header([scale]))
        with fits.StreamingHDU(str(stamps), header) as stream:
            for start in range(0, given.number, BATCH):
                numbers = range(start, min(start + BATCH, given.number))
                stream.write(simulator.observed(numbers, (given.g1, given.g2)).numpy())
                bar.update(len(numbers))
    print(f"wrote {given.number} stamps with g = ({given.g1:g}, {given.g2:g}) to {given.output}")
    print(f"wrote their PSF to {given.psf}")
