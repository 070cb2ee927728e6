"""Bias on galaxies unlike those trained on: from another model, real, clumpy, or fainter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from study import Study

from shearscore.simulate.pictured import clumpy, read_hst
from shearscore.training.run.inputs import read_population

FAINT_LIMIT = 25.3


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("populations", __doc__, arguments, hst="a galsim.RealGalaxyCatalog")
    simulator, limit = study.simulator, study.config.population.magnitude_limit
    synthetic = {
        "rdsm": study.train("synthetic", "quick", "population=synthetic", "renderer=fourier"),
        "encoder": study.train_briefly("synthetic-encoder", "population=synthetic"),
    }
    study.assess("trained on the synthetic population", synthetic, count=5_500)
    study.assess(
        "30% of the flux in 8 knots",
        study.two,
        replace(simulator, population=clumpy(simulator.population, 0.3, 8)),
        3_000,
    )
    if study.given.hst:
        study.assess(
            "real HST images",
            study.two,
            replace(simulator, population=read_hst(study.given.hst, limit)),
            1_500,
        )

    # The split depends on the limit. So only the galaxies beyond it are sure to be new.
    deeper = read_population(
        study.config.population.model_copy(update={"magnitude_limit": FAINT_LIMIT})
    ).train
    faint = deeper.take(np.flatnonzero(deeper.magnitude >= limit))
    if len(faint) > 1:
        study.assess(
            f"i from {limit:g} to {faint.magnitude.max():.1f}",
            study.two,
            replace(simulator, population=faint),
            5_500,
        )
    study.save(study.bias_figure())


if __name__ == "__main__":
    main()
