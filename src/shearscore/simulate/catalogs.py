"""Read the COSMOS profile fits and the CatSim/DC1 catalogue as populations."""

import warnings
from pathlib import Path

import numpy as np
from astropy.io.registry import IORegistryError
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.errors import InputError
from shearscore.simulate.population import MAX_RADIUS, MIN_AXIS_RATIO, SERSIC_RANGE, Population

DISC_AND_BULGE = (1.0, 4.0)
"""Their Sersic indices."""
MIN_MAGNITUDE = 5.0
"""No galaxy in a survey is brighter, so such a value is a sentinel like -99 or 0."""


def read_cosmos(path: Path, magnitude_limit: float) -> Population:
    """The usable galaxies brighter than the limit in one of GalSim's COSMOS ``*_fits.fits``."""
    shapes = dict.fromkeys(("mag_auto", "use_bulgefit", "viable_sersic"), ())
    columns = _read_columns(
        path, "COSMOS", {**shapes, "hlr": (3,), "flux": (4,), "sersicfit": (8,), "bulgefit": (16,)}
    )
    double = (columns["use_bulgefit"] == 1)[:, None]
    hlr, sersic, bulge = columns["hlr"], columns["sersicfit"], columns["bulgefit"]
    single_share = np.where(columns["viable_sersic"][:, None] == 1, [1.0, 0.0], np.nan)
    population = Population(
        magnitude=columns["mag_auto"],
        share=np.where(double, _shares(columns["flux"][:, [2, 1]]), single_share),
        radius=np.where(double, hlr[:, [2, 1]], hlr[:, :1]),
        sersic_index=np.where(double, DISC_AND_BULGE, sersic[:, 2:3].clip(*SERSIC_RANGE)),
        axis_ratio=np.where(double, bulge[:, [3, 11]], sersic[:, 3:4]),
        angle=np.where(double, bulge[:, [7, 15]], sersic[:, 7:8]),
    )
    plausible = (population.radius < MAX_RADIUS) & (population.axis_ratio > MIN_AXIS_RATIO)
    return _select(population, plausible, path, magnitude_limit)


def read_catsim(path: Path, magnitude_limit: float) -> Population:
    """The galaxies brighter than the limit in a CatSim catalogue such as ``OneDegSq.fits``."""
    fluxes = ("fluxnorm_disk", "fluxnorm_bulge", "fluxnorm_agn")
    names = ("i_ab", *fluxes, "a_d", "a_b", "b_d", "b_b", "pa_disk", "pa_bulge")
    columns = _read_columns(path, "CatSim", dict.fromkeys(names, ()))

    def stack(*wanted: str) -> NDArray:
        return np.stack([columns[name] for name in wanted], 1)

    major, minor = stack("a_d", "a_b"), stack("b_d", "b_b")
    with np.errstate(invalid="ignore", divide="ignore"):  # an absent component has axes of 0
        radius, axis_ratio = np.sqrt(major * minor), minor / major
    population = Population(
        magnitude=columns["i_ab"],
        share=_shares(stack(*fluxes))[:, :2],
        radius=radius,
        sersic_index=np.tile(DISC_AND_BULGE, (len(major), 1)),
        axis_ratio=axis_ratio,
        angle=np.radians(stack("pa_disk", "pa_bulge")),
    )
    return _select(population, (major > 0) & (minor > 0), path, magnitude_limit)


def _shares(fluxes: NDArray) -> NDArray:
    """Each column's share of its row, or NaN for a row that has no flux or a negative one."""
    valid = (fluxes >= 0).all(1) & np.isfinite(fluxes).all(1) & (fluxes > 0).any(1)
    return fluxes / np.where(valid, fluxes.sum(1), np.nan)[:, None]


def _select(population: Population, plausible: NDArray, path: Path, limit: float) -> Population:
    """Keep the bright galaxies whose components, (n, 2), are all plausible and can be drawn."""
    values = population.radius + population.sersic_index + population.axis_ratio + population.angle
    drawable = plausible & np.isfinite(values) & (population.radius > 0)
    usable = ((population.share == 0) | ((population.share > 0) & drawable)).all(1)
    bright = (population.magnitude > MIN_MAGNITUDE) & (population.magnitude < limit)
    if not (usable & bright).any():
        raise InputError(
            f"{path} has no usable galaxy brighter than {limit:g}: of its {len(population)} rows, "
            f"{bright.sum()} are that bright and {usable.sum()} have a valid profile; raise "
            "magnitude_limit, or check the file"
        )
    return population.take(np.flatnonzero(usable & bright))


def _read_columns(path: Path, kind: str, shapes: dict[str, tuple[int, ...]]) -> dict[str, NDArray]:
    """Columns by name in any case, as float64 with NaN for masked cells."""
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"the {kind} catalogue {path} {cause}; give the path of its FITS file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a truncated file warns, and then fails below
            table = Table.read(path, format="fits")
    except (OSError, ValueError, TypeError, EOFError, IORegistryError) as error:
        raise InputError(
            f"{path} is not a FITS table, or is cut short; give the {kind} catalogue as FITS"
        ) from error
    found = {name.lower(): table[name] for name in table.colnames}
    if missing := [name for name in shapes if name not in found]:
        raise InputError(
            f"{path} is not a {kind} catalogue: it lacks the columns {', '.join(missing)}; check "
            "that the population matches the file"
        )
    for name, shape in shapes.items():
        if found[name].shape[1:] != shape or found[name].dtype.kind not in "fiub":
            raise InputError(
                f"column {name} of {path} holds {found[name].dtype} of shape "
                f"{found[name].shape[1:]} in each row; give numbers of shape {shape}"
            )
    return {name: np.ma.filled(np.ma.array(found[name].data, float), np.nan) for name in shapes}
