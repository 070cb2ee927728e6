"""Bias with a neighbour, by separation and flux ratio, and what training with neighbours does."""

from collections.abc import Sequence
from dataclasses import replace

from study import Study

from shearscore.simulate.placement import Blending

SEPARATIONS, FLUX_RATIOS = (1.0, 2.0, 3.0), (0.3, 1.0)


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("blends", __doc__, arguments)
    estimators = study.two | {
        "encoder, no neighbours": study.train_briefly("max_bias-1e-3"),
        "encoder, neighbours": study.train_briefly("neighbours", "direct.neighbours.fraction=0.2"),
    }
    for separation in SEPARATIONS:
        for ratio in FLUX_RATIOS:
            simulator = replace(
                study.simulator, blending=Blending(1, (separation, separation), (ratio, ratio))
            )
            study.assess(
                f'{separation:g}" away, {ratio:g} x the flux', estimators, simulator, 1_500
            )
    study.save(study.bias_figure())


if __name__ == "__main__":
    main()
