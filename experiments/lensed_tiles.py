"""Tiles of simulated sky with a lens at the centre of each, through ``export`` and TreeCorr."""

import contextlib
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import treecorr
from astropy.table import Table, vstack
from numpy.typing import NDArray
from scene_study import STAMP, SceneStudy

from shearscore import cli
from shearscore.catalog.columns import RESPONSE_COLUMNS, ROTATION, SHAPE_COLUMNS, SYMMETRY_KEY
from shearscore.evaluate.exposure import Shot, SimulatedBand
from shearscore.io.tables.files import write_catalog
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.halo import Halo
from shearscore.simulate.fields.lensing import image_centre, shear_matrix
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene

KEPT = ("x", "y", *SHAPE_COLUMNS, *RESPONSE_COLUMNS)

Profile = Callable[[NDArray], tuple[NDArray, NDArray]]
"""Radii in arcsec, to the tangential reduced shear and the convergence."""


@dataclass(frozen=True)
class _Jacobians(Halo):
    """Stands in for a halo, with a Jacobian given for each source."""

    jacobians: NDArray = field(kw_only=True)

    def lens(self, offset: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        moved = np.einsum("nij,nj->ni", self.jacobians, offset)
        return moved, self.jacobians, np.ones(len(offset), bool)


@dataclass(frozen=True)
class Lens:
    """A band that takes only the sign of a ring test's shear, and gives each group that of a lens
    at the centre. The group stays in its place and its noise, so its own shape cancels."""

    profile: Profile
    band: Band = Band()  # noqa: RUF009, since it is frozen

    def expose(self, scene: Scene, g1: float, g2: float, fast: bool) -> Shot:
        place = (scene.pivot - image_centre(scene.shape)) @ [1, 1j] * scene.pixel_scale
        tangential, kappa = self.profile(np.abs(place))
        g = -np.sign(g1) * tangential * np.exp(2j * np.angle(place))
        enlargement = 1 / ((1 - kappa) * np.sqrt(1 - tangential**2))
        return lensed(scene, shear_matrix(g.real, g.imag) * enlargement[:, None, None], self.band)


def lensed(mosaic: Scene, jacobians: NDArray, band: Band, fast: bool = False) -> Shot:
    """With each source under its own Jacobian, about its group's pivot."""
    halo = _Jacobians(1e14, jacobians=jacobians)
    rendering = Rendering(replace(mosaic, centres=None), band=band, halo=halo, fast=fast)
    return SimulatedBand(band).shot(rendering, rendering.image)


def as_lensed(catalog: Table, sign: float) -> dict[str, NDArray]:
    """The rows of a mosaic under a ``Lens``. Each is put at its group's pivot, whose shear it has.
    Those under the opposite shear get the opposite shapes, which leaves their responses."""
    rows = {name: np.asarray(catalog[name]) for name in KEPT}
    rows |= {name: (rows[name] + 0.5) // STAMP * STAMP + (STAMP - 1) / 2 for name in "xy"}
    return rows | {name: sign * rows[name] for name in SHAPE_COLUMNS}


class Annuli(NamedTuple):
    """Sums over the pairs of a lens and a source, by scene and radius."""

    n: NDArray  # w g over this is what one response for the whole survey gives
    w: NDArray
    wg: NDArray  # of the tangential shear
    wk: NDArray
    wq: NDArray  # of the response's tangential spin-4 part
    wr: NDArray  # of the radius, in pixels


def annuli(
    study: SceneStudy,
    scenes: Sequence[Sequence[Mapping[str, Any]]],
    low: float,
    high: float,
    count: int,
    options: Sequence[str] = ("--exact",),
) -> Annuli:
    """Lay each scene's catalogues in a column of tiles, export the survey, and let TreeCorr
    correlate it with each scene's lenses. The radii are in pixels, and the tiles lie far enough
    apart that each lens sees only its own."""
    tiles, centre, pitch = [], image_centre((study.side, study.side)), 2 * study.side
    for column, catalogs in enumerate(scenes):
        for row, catalog in enumerate(catalogs):
            tiles.append(tile := Table({name: catalog[name] for name in KEPT}))
            tile["x"], tile["y"] = tile["x"] + column * pitch, tile["y"] + row * pitch
    survey, exported = (study.folder / f"{name}.parquet" for name in ("survey", "exported"))
    write_catalog(survey, [Table(vstack(tiles), meta={SYMMETRY_KEY: ROTATION})])
    with contextlib.redirect_stdout(io.StringIO()):
        cli.main(["export", str(survey), "-o", str(exported), *options])
    columns = {f"{name}_col": name for name in ("x", "y", "g1", "g2", "w", "k", "q1", "q2")}
    sources, sums = treecorr.Catalog(str(exported), **columns), []
    for column, catalogs in enumerate(scenes):
        y = centre[1] + pitch * np.arange(len(catalogs))
        lenses = treecorr.Catalog(x=np.full(len(y), centre[0] + column * pitch), y=y)
        bins = {"min_sep": low, "max_sep": high, "nbins": count, "bin_slop": 0, "angle_slop": 0}
        kinds = (treecorr.NGCorrelation, treecorr.NKCorrelation, treecorr.NQCorrelation)
        ng, nk, nq = (kind(**bins) for kind in kinds)
        for each in (ng, nk, nq):
            each.process(lenses, sources, num_threads=1)
        means = (1, ng.xi, nk.xi, nq.xi, ng.meanr)
        sums.append([ng.npairs, *(ng.weight * each for each in means)])
    return Annuli(*np.stack(sums, 1))
