"""lsst-i on each survey preset, beside the best FPFS."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from study import Study

from shearscore.estimators import fpfs
from shearscore.evaluate.assessment import assess
from shearscore.measure.estimator import Estimator
from shearscore.noise.correction import NoiseCorrection
from shearscore.simulate.batches import Simulator, Stream
from shearscore.training.run.runtime import Runtime

PRESETS = ("hsc", "lsst_y1", "des")
SCALES, FLUX_OFFSETS = (0.5, 0.6, 0.75), (10, 40, 160)
"""FPFS's shapelet scales in arcsec, and its values of C, among which the best is sought."""
TUNING_PAIRS, PAIRS = 300, 2_500


def best_fpfs(study: Study, simulator: Simulator) -> tuple[str, Estimator]:
    """With our own noise correction, on validation galaxies."""
    candidates = {}
    for scale, offset in itertools.product(SCALES, FLUX_OFFSETS):
        model = candidates[f'fpfs at {scale}", C = {offset}'] = fpfs.baseline(scale, offset)
        model.correction = NoiseCorrection(0.2, both_sides=True)
    validation = replace(simulator, population=study.split.validation, stream=Stream.VALIDATION)
    count = 4 if study.small else TUNING_PAIRS
    found = assess(Runtime(study.config.trainer), validation, candidates, count, 0.02, None)
    best = min(found, key=lambda name: found[name]["shape_noise"])
    return best, Estimator.of(candidates[best])


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("surveys", __doc__, arguments)
    chosen = {}
    for preset in PRESETS[-1:] if study.small else PRESETS:
        simulator = replace(study.simulator, survey=study.compose(f"survey={preset}").survey)
        chosen[preset], best = best_fpfs(study, simulator)
        study.assess(preset, {"the best fpfs": best, "lsst-i": study.shipped()}, simulator, PAIRS)
    study.save(study.bias_figure("m_nonlinear"), best_fpfs=chosen)


if __name__ == "__main__":
    main()
