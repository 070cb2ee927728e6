"""A toy model of redshifts, in which fainter and redder galaxies lie further away.

At a magnitude i they follow z^2 exp(-z / z0). A galaxy's rank in that is set by its colours: by
r - i, with a correlation of 0.8, and for the rest by the part of u - i that r - i does not explain.
"""

import json

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtr

from shearscore.simulate.fields.colours import FILTERS, MODEL_FILE, mean_colours

WITH_COLOUR = 0.8
LARGEST = 5.0


def redshift_scale(magnitude: NDArray) -> NDArray:
    """z0, which is a third of the mean. It grows from 0.17 at i = 22 to 0.30 at 25."""
    return np.maximum(0.0417 * magnitude - 0.744, 0.05)


def redshifts(magnitudes: NDArray) -> NDArray:
    """For galaxies with these magnitudes in ``FILTERS``, (n, 6)."""
    model = json.loads(MODEL_FILE.read_text(encoding="utf-8"))
    used, i = [FILTERS.index("r"), FILTERS.index("u")], magnitudes[:, FILTERS.index("i")]
    excess = magnitudes[:, used] - i[:, None] - mean_colours(i, model)[:, used]
    factor = np.linalg.cholesky(np.array(model["covariance"])[np.ix_(used, used)])
    normal = [WITH_COLOUR, np.sqrt(1 - WITH_COLOUR**2)] @ np.linalg.solve(factor, excess.T)
    return (redshift_scale(i) * gammaincinv(3, ndtr(normal))).clip(max=LARGEST)
