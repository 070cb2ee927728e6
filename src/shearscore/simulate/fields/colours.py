"""Galaxy colours: a multivariate normal whose mean moves with the magnitude in i.

``experiments/fit_colours.py`` fits the numbers in ``colours.json`` to galaxies of LSST DESC's DC2
simulation.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

FILTERS = ("u", "g", "r", "i", "z", "y")
MODEL_FILE = Path(__file__).with_name("colours.json")
PIVOT = 24.0
"""The trend is about this magnitude."""
FITTED = (20.0, 25.3)
"""Beyond these magnitudes the mean stays as it is at the nearer one."""


def mean_colours(magnitude: NDArray, model: dict[str, Any]) -> NDArray:
    """Of each other filter less i, (n, 5), for these magnitudes in i."""
    return model["mean"] + np.outer(magnitude.clip(*FITTED) - PIVOT, model["slope"])


def with_colours(magnitude: NDArray, rng: np.random.Generator) -> NDArray:
    """Magnitudes in all ``FILTERS``, (n, 6), for these in i."""
    model = json.loads(MODEL_FILE.read_text(encoding="utf-8"))
    factor = np.linalg.cholesky(model["covariance"])
    mean = mean_colours(magnitude, model)
    colours = mean + rng.standard_normal(mean.shape) @ factor.T  # each filter less i
    return magnitude[:, None] + np.insert(colours, FILTERS.index("i"), 0, axis=1)
