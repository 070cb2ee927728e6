"""Shape noise and effective number density against image noise. The CNNs are trained at each."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from study import Study, legend

import shearscore

LEVELS = (0.3, 1.0, 2.0)
"""Times the survey's noise."""


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("depth", __doc__, arguments)
    levels = LEVELS[1:] if study.small else LEVELS
    for level in levels:
        sigma = level * study.simulator.survey.noise_sigma
        name = "default" if level == 1 else f"noise-{level:g}"
        changes = () if level == 1 else (f"survey.noise_sigma={sigma}", "renderer=fourier")
        rdsm = study.train(name, "quick", *changes)
        shared = f"reuse='{study.run(name)}'"
        estimators = {
            "fpfs": shearscore.load("fpfs"),
            "d4cnn_fpfs": shearscore.load(study.run(name) / "stages/cnn_fpfs/estimator.pt"),
            "rdsm": rdsm,
            "rdsm, intrinsic": study.train(
                f"{name}-intrinsic", "quick", "score=intrinsic", shared, *changes
            ),
        }
        study.assess(f"{level:g} x Y10", estimators, study.observed(noise_sigma=sigma), 4_000)

    figure = Figure(figsize=(8.4, 3.8), layout="constrained")
    labels = {"shape_noise": "shape noise", "n_eff_gain": "effective number density / FPFS"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for name, values, errors in study.series(key):
            axes.errorbar(
                levels,
                values,
                errors,
                fmt="o-",
                markersize=4,
                label=name if key == "shape_noise" else None,
            )
        axes.set(xlabel="image noise / LSST Y10", ylabel=label)
    legend(axes)
    study.save(figure)


if __name__ == "__main__":
    main()
