"""lsst-i at LSST Y10 and at the corners of its trained range, beside FPFS."""

from collections.abc import Sequence
from dataclasses import replace

from study import Study

import shearscore


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("model_card", __doc__, arguments)
    survey = study.simulator.survey
    estimators = {"fpfs": shearscore.load("fpfs"), "lsst-i": study.shipped()}
    study.assess("Y10", estimators, count=110_000)
    elliptical = replace(survey.psf, g1=0.05 / 2**0.5, g2=0.05 / 2**0.5)
    study.assess("PSF ellipticity 0.05", estimators, study.observed(psf=elliptical), 22_000)
    for fwhm, level in ((0.6, 0.3), (0.6, 2.0), (1.1, 0.3), (1.1, 2.0)):
        simulator = study.observed(
            psf=replace(elliptical, fwhm=fwhm), noise_sigma=level * survey.noise_sigma
        )
        study.assess(
            f'the same, with FWHM {fwhm}" and {level:g} x Y10', estimators, simulator, 5_500
        )
    study.assess("up to 3 pixels off centre", estimators, replace(study.simulator, offset=3), 5_500)
    study.save(study.bias_figure())


if __name__ == "__main__":
    main()
