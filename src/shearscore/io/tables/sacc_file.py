"""Shear correlations as a SACC file, with TXPipe's names for the tracers."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sacc
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from shearscore import files

TYPES = ("galaxy_shear_xi_plus", "galaxy_shear_xi_minus")


def write(
    path: Path,
    pairs: Sequence[tuple[int, int]],
    xi: NDArray,
    covariance: NDArray,
    tags: Mapping[str, NDArray],
    n_of_z: Table | None,
    meta: Mapping[str, Any],
) -> None:
    """``xi`` is (``TYPES``, pairs of bins, separations), and each tag is shaped as one type."""
    data = sacc.Sacc()
    for i in sorted({i for i, _ in pairs}):
        if n_of_z is None:
            data.add_tracer("Misc", f"source_{i}", quantity="galaxy_shear")
        else:
            z, density = (np.array(n_of_z[name]) for name in ("z", f"bin_{i}"))
            data.add_tracer("NZ", f"source_{i}", z, density, quantity="galaxy_shear")
    for (kind, pair, separation), value in np.ndenumerate(xi):
        own = {name: float(each[pair, separation]) for name, each in tags.items()}
        data.add_data_point(TYPES[kind], tuple(f"source_{i}" for i in pairs[pair]), value, **own)
    data.add_covariance(covariance)
    data.metadata.update(meta)
    with files.atomic(path) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # of long FITS keywords
        data.save_fits(str(scratch), overwrite=True)
