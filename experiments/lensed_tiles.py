"""Tiles of simulated sky with a lens at the centre of each, through ``export`` and TreeCorr."""

import contextlib
import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import treecorr
from astropy.table import Table, vstack
from numpy.typing import NDArray
from scene_study import SceneStudy

from shearscore import cli
from shearscore.catalog.columns import RESPONSE_COLUMNS, SHAPE_COLUMNS
from shearscore.io.tables.files import read_catalog, write_catalog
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


def turned_by_45(scene: Scene) -> Scene:
    """Each group about its pivot. That swaps its responses along a shear and across it."""
    sources = replace(scene.sources, angle=scene.sources.angle + np.pi / 4)
    x, y = scene.offset.T
    return replace(scene, sources=sources, offset=np.stack([x - y, x + y], 1) / np.sqrt(2))


def lensed_groups(scene: Scene, profile: Profile, sign: int) -> Rendering:
    """Each group is lensed where it lies, and so stays in the same noise if the shear's ``sign``
    is reversed. Half the difference of the two signs then has no shape noise."""
    place = (scene.pivot - image_centre(scene.shape)) @ [1, 1j] * scene.pixel_scale
    tangential, kappa = profile(np.abs(place))
    g = -sign * tangential * np.exp(2j * np.angle(place))
    enlargement = 1 / ((1 - kappa) * np.sqrt(1 - tangential**2))
    jacobians = shear_matrix(g.real, g.imag) * enlargement[:, None, None]
    return Rendering(replace(scene, centres=None), halo=_Jacobians(1e14, jacobians=jacobians))


def saved(study: SceneStudy, key: str, measure: Callable[[], Iterable[Table]]) -> list[Table]:
    """The catalogues of one scene, which are kept on disk."""
    path = study.folder / "sums" / f"{study.key(key)}.parquet"
    if not path.exists():
        tables = [
            Table({name: each[name] for name in KEPT} | {"tile": np.full(len(each), i)})
            for i, each in enumerate(measure())
        ]
        write_catalog(path, [vstack(tables)])
    return list(read_catalog(path).group_by("tile").groups)


class Annuli(NamedTuple):
    """Sums over the pairs of a lens and a source, by scene and radius."""

    n: NDArray  # w g over this is what one response for the whole survey gives
    w: NDArray
    wg: NDArray  # of the tangential shear
    wk: NDArray
    wr: NDArray  # of the radius, in pixels


def annuli(
    study: SceneStudy, scenes: Sequence[Sequence[Table]], low: float, high: float, count: int
) -> Annuli:
    """Lay each scene's catalogues in a column of tiles, export the survey, and let TreeCorr
    correlate it with each scene's lenses. The radii are in pixels, and the tiles lie far enough
    apart that each lens sees only its own."""
    tiles, centre, pitch = [], image_centre((study.side, study.side)), 2 * study.side
    for column, catalogs in enumerate(scenes):
        for row, catalog in enumerate(catalogs):
            tiles.append(tile := catalog[KEPT])
            tile["x"], tile["y"] = tile["x"] + column * pitch, tile["y"] + row * pitch
    survey, exported = (study.folder / f"{name}.parquet" for name in ("survey", "exported"))
    write_catalog(survey, [vstack(tiles)])
    with contextlib.redirect_stdout(io.StringIO()):
        cli.main(["export", str(survey), "-o", str(exported)])
    columns = {f"{name}_col": name for name in ("x", "y", "g1", "g2", "w", "k")}
    sources, sums = treecorr.Catalog(str(exported), **columns), []
    for column, catalogs in enumerate(scenes):
        y = centre[1] + pitch * np.arange(len(catalogs))
        lenses = treecorr.Catalog(x=np.full(len(y), centre[0] + column * pitch), y=y)
        bins = {"min_sep": low, "max_sep": high, "nbins": count, "bin_slop": 0, "angle_slop": 0}
        ng, nk = treecorr.NGCorrelation(**bins), treecorr.NKCorrelation(**bins)
        ng.process(lenses, sources, num_threads=1)
        nk.process(lenses, sources, num_threads=1)
        sums.append([ng.npairs, *(ng.weight * each for each in (1, ng.xi, nk.xi, ng.meanr))])
    return Annuli(*np.stack(sums, 1))
