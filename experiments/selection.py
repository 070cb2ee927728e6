"""Bias after a cut on signal-to-noise that removes a third of the sample."""

from collections.abc import Sequence

import numpy as np
from study import Study

from shearscore.simulate.batches import Simulator, Stream


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("selection", __doc__, arguments)
    survey = study.simulator.survey
    stamps = Simulator(study.split.validation, survey, 0, Stream.VALIDATION).unsheared(
        range(32 if study.small else 3000), 1
    )
    thresholds = {}
    for name, estimator in study.three.items():
        # Each estimator has its own noise and centroid, and so its own snr.
        catalog = estimator.measure(
            stamps.images + stamps.noise[:, 0],
            survey.psf_image,
            pixel_scale=survey.pixel_scale,
            noise_sigma=survey.noise_counts,
        )
        thresholds[name] = cut = round(float(np.nanquantile(np.asarray(catalog["snr"]), 1 / 3)), 1)
        study.assess("with the cut's response", {name: estimator}, count=22_000, min_snr=cut)
        study.assess("without it", {name: estimator}, count=2_500, min_snr=cut, cut_responds=False)
    study.save(study.bias_figure(), min_snr=thresholds)


if __name__ == "__main__":
    main()
