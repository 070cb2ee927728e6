"""Training on the score: shape noise against the allowed bias, by network and by starting point."""

from collections.abc import Sequence

from recorded import figure_of
from study import Study, legend

import shearscore
from shearscore.conventions import REQUIREMENT
from shearscore.report.figures import GREEN, new_axes

CNN_GALAXIES = 32_000
"""The CNN takes as long to train on these as the encoder takes on its 100,000."""
LIMITS = {
    "max_bias 1e-4": ("direct.max_bias=1e-4",),
    "max_bias 1e-3": (),
    "max_bias 3e-3": ("direct.max_bias=3e-3", "direct.stiffness=5"),
    "no limit": ("direct.max_bias=1", "direct.stiffness=0"),
}


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("front", __doc__, arguments)
    estimators = {"fpfs": shearscore.load("fpfs")}
    for name, limit in LIMITS.items():
        estimators[f"encoder, {name}"] = study.train_briefly(name.replace(" ", "-"), *limit)
    estimators["d4cnn, rdsm"] = study.train("default", "quick")
    starts = {"d4cnn": "null", "d4cnn, from rdsm": f"'{study.run('default')}'"}
    for name, start in starts.items():
        cnn = ("model=compact", f"direct.start_from={start}")
        estimators[name] = study.train_briefly(
            name.replace(", from ", "-"), *cnn, galaxies=CNN_GALAXIES
        )
    study.assess("Y10", estimators, count=5_500)

    figure, axes = new_axes(6.4, 4.2)
    for name, result in list(study.results["Y10"].items())[1:]:
        (m, m_err), (noise, noise_err) = (
            figure_of(result, key) for key in ("m_nonlinear", "shape_noise")
        )
        axes.errorbar(
            1e3 * m, noise, noise_err, 1e3 * m_err, "o" if "encoder" in name else "s", label=name
        )
    axes.axvspan(0, 1e3 * REQUIREMENT, color=GREEN, alpha=0.15, linewidth=0)
    axes.set(xlabel="non-linear m / 1e-3", ylabel="shape noise")
    legend(axes)
    study.save(figure)


if __name__ == "__main__":
    main()
