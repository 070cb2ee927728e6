"""Galaxies that no few parameters describe: real HST images, and discs with star-forming knots."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path

import galsim
import numpy as np

from shearscore.errors import InputError
from shearscore.simulate.catalogs import MIN_MAGNITUDE
from shearscore.simulate.population import Pictured, Population
from shearscore.simulate.render import profile


def read_hst(path: Path, magnitude_limit: float) -> Pictured:
    """The galaxies brighter than the limit in a ``galsim.RealGalaxyCatalog``."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a truncated file warns, and then fails
            catalog = galsim.RealGalaxyCatalog(path.name, dir=str(path.parent))
            magnitude = np.array(catalog.mag, float)
            galsim.RealGalaxy(catalog, index=0)
            catalog.close()  # forked workers must not share the position in an open file
    except (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise InputError(
            f"{path} cannot be read as a catalogue of real galaxies ({error}); give GalSim's "
            "real_galaxy_catalog_*.fits, with its image files beside it"
        ) from error
    rows = np.flatnonzero((magnitude > MIN_MAGNITUDE) & (magnitude < magnitude_limit))
    if not len(rows):
        raise InputError(
            f"{path} has no galaxy brighter than {magnitude_limit:g}; raise magnitude_limit"
        )
    unknown = np.zeros((len(rows), 2))
    return pictured(
        Population(magnitude[rows], unknown, unknown, unknown + 1, unknown + 1, unknown),
        [partial(_real, catalog, int(row)) for row in rows],
    )


def clumpy(population: Population, share: float, knots: int) -> Pictured:
    """Each galaxy with ``share`` of its flux moved into points that follow its own light."""
    rows = range(len(population))
    return pictured(population, [partial(_knotted, population, n, share, knots) for n in rows])


def pictured(population: Population, pictures: Sequence[Callable[[], galsim.GSObject]]) -> Pictured:
    values = {field.name: getattr(population, field.name) for field in fields(Population)}
    return Pictured(**values, picture=np.array(pictures, object))


def _real(catalog: galsim.RealGalaxyCatalog, row: int) -> galsim.GSObject:
    galaxy = galsim.RealGalaxy(catalog, index=row)
    catalog.close()
    return galaxy


def _knotted(population: Population, row: int, share: float, knots: int) -> galsim.GSObject:
    smooth = profile(population, row, 0)
    points = galsim.RandomKnots(knots, profile=smooth, rng=galsim.BaseDeviate(row + 1))
    return galsim.Add(smooth * (1 - share), points * share)
