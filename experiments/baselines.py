"""RDSM's gain over FPFS at two shapelet scales, with doubled noise and without.

The paper does not state its FPFS's scale. Its authors' earlier script has 0.45", and AnaCal 0.52".
"""

from collections.abc import Sequence

from study import Study

from shearscore.estimators import fpfs
from shearscore.measure.estimator import Estimator

SCALES = (0.45, fpfs.SHAPELET_SCALE)
CORRECTIONS = {"doubled": ("calibration.eps=1", "calibration.both_sides=false"), "two-sided": ()}
"""The overrides that give each noise correction."""


def main(arguments: Sequence[str] | None = None) -> None:
    study, estimators = Study("baselines", __doc__, arguments), {}
    for name, overrides in CORRECTIONS.items():
        rdsm = study.train(name, "quick", "renderer=fourier", *overrides)
        for scale in SCALES:
            baseline = Estimator.of(fpfs.baseline(scale), correction=rdsm.correction)
            estimators[f'FPFS at {scale}", {name}'] = baseline
        estimators[f"RDSM, {name}"] = rdsm
    study.assess("Y10", estimators, count=5_500)
    study.save(None)


if __name__ == "__main__":
    main()
