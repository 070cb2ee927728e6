"""Bias under other PSFs, and when the estimator is told a wrong PSF size or noise."""

from collections.abc import Sequence
from dataclasses import replace

import galsim
import numpy as np
from study import Study

from shearscore.simulate.survey import PSF

FEW = 1_500
"""Enough pairs where the effect is large, or lies in the non-linear part of m."""
MANY = 33_000
"""For a wide PSF, whose deconvolution makes m noisy."""


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("psf", __doc__, arguments)
    survey = study.simulator.survey
    # LSST's aperture, with aberrations of a fifth of a wave.
    optics = galsim.OpticalPSF(
        lam=750, diam=8.36, obscuration=0.61, defocus=0.2, astig1=0.2, coma2=0.2, trefoil1=0.2
    )
    seeing = galsim.Convolve(galsim.Kolmogorov(fwhm=0.7), optics)
    np.save(
        path := study.folder / "optical.npy",
        seeing.drawImage(nx=64, ny=64, scale=survey.pixel_scale).array,
    )
    psfs = {
        'FWHM 0.6"': replace(survey.psf, fwhm=0.6),
        'FWHM 1.1"': replace(survey.psf, fwhm=1.1),
        "ellipticity 0.1": replace(survey.psf, g1=0.1),
        "optics with aberrations": PSF("image", path=path),
    }
    for name, psf in psfs.items():
        count = MANY if psf.fwhm > 1 else 4_000
        study.assess(name, study.two, study.observed(psf=psf), count)

    elliptical = study.observed(psf=replace(survey.psf, g1=0.05))
    told = replace(survey, psf=replace(elliptical.survey.psf, fwhm=1.01 * survey.psf.fwhm))
    study.assess("ellipticity 0.05, model 1% too large", study.two, elliptical, FEW, survey=told)
    for factor in (0.9, 1.1):
        told = replace(elliptical.survey, noise_sigma=factor * survey.noise_sigma)
        study.assess(
            f"ellipticity 0.05, noise stated as {factor} x",
            study.two,
            elliptical,
            FEW,
            survey=told,
        )
    study.save(study.bias_figure())


if __name__ == "__main__":
    main()
