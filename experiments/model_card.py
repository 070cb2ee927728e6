"""lsst-i at LSST Y10 and at the corners of its trained range, beside FPFS."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from study import Study

import shearscore

CORNERS: tuple[tuple[Literal["moffat", "kolmogorov"], float, float, float], ...] = (
    ("moffat", 0.45, 0.16, 0.3),
    ("moffat", 0.45, 0.27, 1),
    ("kolmogorov", 1.1, 0.2, 1),
    ("kolmogorov", 1.5, 0.27, 0.3),
    ("moffat", 1.5, 0.2, 6),
)
"""The PSF's profile and FWHM, the pixel scale, and the noise over that of Y10. The second is
refused as too coarsely sampled, and shows why."""


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("model_card", __doc__, arguments)
    survey = study.simulator.survey
    estimators = {"fpfs": shearscore.load("fpfs"), "lsst-i": study.shipped()}
    study.assess("Y10", estimators, count=44_000)
    elliptical = replace(survey.psf, g1=0.05 / 2**0.5, g2=0.05 / 2**0.5)
    study.assess("PSF ellipticity 0.05", estimators, study.observed(psf=elliptical), 5_500)
    for profile, fwhm, pixel_scale, level in CORNERS:
        simulator = study.observed(
            psf=replace(elliptical, profile=profile, fwhm=fwhm),
            pixel_scale=pixel_scale,
            stamp_size=round(survey.stamp_size * survey.pixel_scale / pixel_scale),
            noise_sigma=level * survey.noise_sigma * pixel_scale / survey.pixel_scale,
        )
        name = (
            f'the same, {profile.title()} of {fwhm}" on pixels of {pixel_scale}", {level:g} x Y10'
        )
        study.assess(name, estimators, simulator, 1_500)
    study.assess("up to 3 pixels off centre", estimators, replace(study.simulator, offset=3), 1_500)
    study.save(study.bias_figure())


if __name__ == "__main__":
    main()
