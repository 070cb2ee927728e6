"""What photometric redshifts rest on: the fluxes' errors, against their scatter under fresh noise;
and each bin's mean redshift, against that which shearing one slice of redshift at a time gives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from leakage import in_place
from numpy.typing import NDArray
from scene_study import LEARNED, SceneStudy, Sums
from scipy.spatial import KDTree

import shearscore
from shearscore.errors import unremarked
from shearscore.evaluate.exposure import ExposedScene, SimulatedBand, detect, white_fields
from shearscore.evaluate.jackknife import totals, with_error
from shearscore.infer.selection import Chosen, Selection
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import Effects, observe
from shearscore.simulate.fields.pointing import Pointing
from shearscore.simulate.fields.redshifts import redshifts
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene
from shearscore.simulate.survey import PSF

SCENES, DRAWS, SIDE = {"errors": 5, "slices": 16}, 8, 640
SNR_RANGES = {"faint": (10, 30), "bright": (30, np.inf)}
SHEAR, SLICE_EDGES = 0.04, (0.45, 0.7, 1.0, 1.5)
BANDS = ("r", "i")


def colour(rows: Table) -> NDArray:
    """r - i, or nearly so, for a flux of either sign."""
    return 2.17 * np.asarray((rows["flux_i"] - rows["flux_r"]) / (rows["flux_i"] + rows["flux_r"]))


COLOUR_BINS = (colour, [-np.inf, 0.5, np.inf])


class Condition(NamedTuple):
    effects: Effects = Effects()
    psf: PSF = Band.psf
    aperture: float | None = None
    exposures: int = 1


CONDITIONS = {
    "white noise": Condition(),
    'an aperture of 1"': Condition(aperture=1.0),
    "correlated noise, and a PSF of e = 0.06": Condition(
        Effects(correlation=0.3), replace(Band.psf, g1=0.06)
    ),
    "twofold depth, and photon noise": Condition(Effects(depth_ratio=2, photon_noise=True)),
    "two turned exposures": Condition(exposures=2),
}


def scatter_sums(study: SceneStudy, condition: Condition, seed: int) -> Sums:
    """For each range of snr: the sum of the fluxes' variance over their squared error, and the
    number of fluxes. They are of each source of a whole field that every draw finds."""
    side, count = min(SIDE, study.side), condition.exposures
    scene = field_scene(study.population, (side, side), seed)
    pointings = [Pointing(rotation=0.5 * i, shape=scene.shape, number=i) for i in range(count)]
    renderings = [
        Rendering(scene, band=Band.lsst(name, condition.psf), fast=True, pointing=each)
        for name in BANDS
        for each in (pointings if count > 1 else [None])
    ]
    options: dict[str, Any] = {"aperture": condition.aperture, "extrapolate": True}
    catalogs = []
    for draw in range(2 if study.small else DRAWS):
        fields = (observe(each, draw, condition.effects) for each in renderings)
        with unremarked():
            images = [each.observation(find_defects=False, stars=False) for each in fields]
        catalogs.append(detect(study.estimators[LEARNED], images, draw, **options))
    places = [np.column_stack([each["x"], each["y"]]) for each in catalogs]
    distance, rows = np.array([KDTree(each).query(places[0]) for each in places]).swapaxes(0, 1)

    def by_draw(name: str) -> NDArray:
        return np.array([each[name][i] for each, i in zip(catalogs, rows.astype(int), strict=True)])

    snr, found = by_draw("snr").mean(0), distance.max(0) < 2
    ratios = np.array(
        [by_draw(f"flux_{b}").var(0, ddof=1) / by_draw(f"flux_{b}_err").mean(0) ** 2 for b in BANDS]
    )
    chosen = {key: found & (low < snr) & (snr <= high) for key, (low, high) in SNR_RANGES.items()}
    return {key: [ratios[:, each].sum(), ratios[:, each].size] for key, each in chosen.items()}


def flux_errors(study: SceneStudy) -> None:
    for name, condition in CONDITIONS.items():
        scenes = study.scenes(name, SCENES["errors"], partial(scatter_sums, study, condition))
        sums = {key: totals([each[key] for each in scenes]).T for key in SNR_RANGES}
        figures = {key: with_error(np.sqrt(top / count)) for key, (top, count) in sums.items()}
        study.record(name, LEARNED, **figures)


def slice_sums(study: SceneStudy, seed: int) -> Sums:
    """In a whole field and in fixed noise. Each galaxy is put at the mean redshift of its slice.

    "response" is each bin's true one to all the slices, "times z" is that with each slice weighted
    by its redshift, and "stated" is the mean of the bin's n(z).
    """
    scene, axis = study.field(seed), seed % 2
    slices = np.searchsorted(SLICE_EDGES, z := redshifts(scene.sources.magnitudes))
    of_slices, bands = np.bincount(slices, z) / np.bincount(slices), [*map(Band.lsst, BANDS)]

    def drawn(j: int, sign: int) -> NDArray:
        alone, (g1, g2) = in_place(scene, slices == j), sign * SHEAR * np.eye(2)[axis]
        return np.array([Rendering(alone, g1, g2, band, fast=True).image for band in bands])

    images = np.array([[drawn(j, sign) for sign in (1, -1)] for j in range(len(of_slices))])
    # The mean of the two shears stands for none, and differs from it only at second order.
    still, noise = images.mean(1), white_fields(seed, len(bands), scene.shape)[0]
    renderings = [Rendering(scene, band=band, fast=True) for band in bands]
    for each, image in zip(renderings, still.sum(0), strict=True):
        vars(each)["image"] = image  # where its cached_property would put it

    def catalog(pixels: NDArray) -> Table:
        shots = [SimulatedBand(r.band).shot(r, p) for r, p in zip(renderings, pixels, strict=True)]
        return detect(study.estimators[LEARNED], ExposedScene(shots).observations(noise), seed)

    def shapes(pixels: NDArray) -> NDArray:
        chosen = Chosen.of(rows := catalog(pixels), None, COLOUR_BINS, None, None, None)
        _, *bins = Selection(*chosen)(rows)
        return np.array([each.rows.weighted()[0][:, axis].sum() for each in bins])

    with unremarked():
        others = still.sum(0) - still
        by_slice = np.array(
            [
                shapes(rest + plus) - shapes(rest + minus)
                for rest, (plus, minus) in zip(others, images, strict=True)
            ]
        )
        truth, rows = renderings[0].truth, catalog(still.sum(0))
        known = {"ra": truth["ra"], "dec": truth["dec"], "redshift": of_slices[slices]}
        stated = shearscore.redshift_distribution(rows, known, bins=COLOUR_BINS).meta
    points = KDTree(np.column_stack([truth["x"], truth["y"]]))
    of_rows = of_slices[slices][points.query(np.column_stack([rows["x"], rows["y"]]))[1]]
    return {
        "response": by_slice.sum(0),
        "times z": of_slices @ by_slice,
        "stated": [stated["mean_z_0"], stated["mean_z_1"]],
        "counted": [of_rows[(colour(rows) >= 0.5) == red].mean() for red in (False, True)],
    }


def mean_redshifts(study: SceneStudy) -> None:
    scenes = study.scenes("slices", SCENES["slices"], partial(slice_sums, study))
    sums = {key: totals([each[key] for each in scenes]) for key in scenes[0]}
    true, count = sums["times z"] / sums["response"], totals(np.ones(len(scenes)))
    for i, name in enumerate(("blue bin", "red bin")):
        stated, counted = (sums[key][:, i] / count - true[:, i] for key in ("stated", "counted"))
        figures = {"true": true[:, i], "offset": stated, "offset_by_rows": counted}
        study.record(name, LEARNED, **{key: with_error(each) for key, each in figures.items()})


def main(arguments: Sequence[str] | None = None) -> None:
    study = SceneStudy("photometry", __doc__, arguments)
    flux_errors(study)
    mean_redshifts(study)
    study.save(None)


if __name__ == "__main__":
    main()
