"""Galaxy colours: a multivariate normal whose mean moves with the magnitude in i.

``experiments/fit_colours.py`` fits the numbers in ``colours.json`` to galaxies of LSST DESC's DC2
simulation.
"""

import json
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

FILTERS = ("u", "g", "r", "i", "z", "y")
MODEL_FILE = Path(__file__).with_name("colours.json")
PIVOT = 24.0
"""The trend is about this magnitude."""
FITTED = (20.0, 25.3)
"""Beyond these magnitudes the mean stays as it is at the nearer one."""


def with_colours(magnitude: NDArray, rng: np.random.Generator) -> NDArray:
    """Magnitudes in all ``FILTERS``, (n, 6), for these in i."""
    model = json.loads(MODEL_FILE.read_text(encoding="utf-8"))
    factor = np.linalg.cholesky(model["covariance"])
    mean = model["mean"] + np.outer(magnitude.clip(*FITTED) - PIVOT, model["slope"])
    colours = mean + rng.standard_normal(mean.shape) @ factor.T  # each filter less i
    return magnitude[:, None] + np.insert(colours, FILTERS.index("i"), 0, axis=1)
