"""`correlate` in two bins of colour: xi+ and xi- of paired groups of galaxies at two depths,
against those of the true shears; and the jackknife's errors, against the surveys' scatter."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pyccl
from astropy.table import Table, vstack
from lensed_tiles import lensed
from numpy.typing import NDArray
from photometry import BANDS, COLOUR_BINS
from scene_study import LEARNED, STAMP, SceneStudy, Sums

import shearscore
from shearscore.errors import unremarked
from shearscore.evaluate.exposure import Shot, detect
from shearscore.evaluate.jackknife import ratio, totals, with_error
from shearscore.evaluate.ring import Ring
from shearscore.infer.export import choose_positions
from shearscore.infer.selection import BinsArgument, Chosen
from shearscore.infer.two_point.correlations import Correlations, correlate
from shearscore.infer.two_point.pairs import Separations, bin_pairs
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.lensing import shear_matrix
from shearscore.simulate.fields.observe import observe
from shearscore.simulate.fields.redshifts import redshifts
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene, field_scene
from shearscore.simulate.fields.shear_field import ShearField

SURVEYS = {"paired": 24, "images": 40, "catalogues": 40}
PIXEL, DEPTHS = 0.2, (1, 2)
"""The second is the noise of each half of a paired survey, over that of the reference field."""
PAIRED_THETA, PAIRED_ELL, PAIRED_RMS = Separations(0.38, 3.0, 4), np.array([2e3, 3e4]), 0.06
"""The paired surveys' field has equal power in each ln(ell), and this rms |g| at z = 1."""
REVERSED = re.compile(r"(e[12]|d(flux\w*|size|snr)_dg[12]|thinning_g[12])(_plus|_minus)?")
"""The columns that change sign when the sky turns by 90 degrees."""
ROWS, SIDE, NOISE = 15_000, 60.0, 0.1
"""Of a catalogue that has no image: its side in arcmin, and the noise of a row, which is then that
of 28 galaxies to a square arcmin."""


def correlated(
    study: SceneStudy,
    rows: Table,
    bins: BinsArgument,
    theta: Separations,
    patches: int | None = None,
) -> Correlations:
    with unremarked():
        chosen = Chosen.of(rows, None, bins, None, None, None)
        positions = choose_positions(chosen.catalog, None, None)
        return correlate(chosen, positions, study.folder, theta, patches, pixel_scale=PIXEL)


@dataclass(frozen=True)
class ShearedGroups:
    """A band that takes only the sign of a ring test's shear, and gives each group its own."""

    g: NDArray
    band: Band

    def expose(self, scene: Scene, g1: float, g2: float, fast: bool) -> Shot:
        g = np.sign(g1) * self.g[scene.group]
        return lensed(scene, shear_matrix(g.real, g.imag), self.band, fast=True)


def paired(study: SceneStudy, seed: int) -> Sums:
    """A deep and a shallow tile, side by side. A group has the redshift of its brightest galaxy,
    and the shear there grows as 2 z / (1 + z). Its rows are put at its place on the grid."""
    power = 2 * np.pi * PAIRED_RMS**2 / np.ptp(np.log(PAIRED_ELL)) / PAIRED_ELL**2
    field = ShearField.of(Table({"ell": PAIRED_ELL, "C_ell": power}), seed)
    tables, places, shears, across = [], [], [], study.side // STAMP
    for half, noise in enumerate(DEPTHS):
        scene = study.groups(len(DEPTHS) * seed + half, STAMP)
        assert scene.centres is not None
        order = np.lexsort((scene.sources.magnitudes[:, Band().number], scene.group))
        brightest = order[np.unique(scene.group[order], return_index=True)[1]]
        z = redshifts(scene.sources.magnitudes[brightest])
        places.append(centres := scene.centres + np.array([half * study.side, 0]))
        shears.append(g := field.at(PIXEL * centres, z) * 2 * z / (1 + z))
        bands = [Band.lsst(name, noise_sigma=noise * Band.noise_sigma) for name in BANDS]
        for view in Ring(shear=1e-3).views(scene, [ShearedGroups(g, each) for each in bands]):
            rows = view.detect(study.estimators[LEARNED])
            rows.remove_columns(["ra", "dec", "blend"])
            for name in filter(REVERSED.fullmatch, rows.colnames):
                rows[name] *= np.sign(view.g.real)
            group = ((rows["y"] + 0.5) // STAMP * across + (rows["x"] + 0.5) // STAMP).astype(int)
            (rows["x"], rows["y"]), rows["group"] = centres[group].T, group + half * len(centres)
            tables.append(Table(rows, meta={}))
    survey = vstack(tables)
    theta = replace(PAIRED_THETA, most=0.8, count=1) if study.small else PAIRED_THETA
    found = correlated(study, survey, COLOUR_BINS, theta, 8)
    true = true_correlations(survey, np.vstack(places), np.hstack(shears), found.edges)
    return {"found": found.xi, "true": true}


def true_correlations(survey: Table, places: NDArray, g: NDArray, edges: NDArray) -> NDArray:
    """Over every pair of groups, each of which counts in a bin as its response there does."""
    with unremarked():
        rows = shearscore.export(survey, bins=COLOUR_BINS, keep="group")
    response = np.zeros((2, len(g)))
    np.add.at(response, (rows["bin"], rows["group"]), rows["w"] * rows["k"])
    apart = (points := places @ [1, 1j] * PIXEL / 60)[:, None] - points
    products = np.outer(g, g.conj()).real, (np.outer(g, g) * np.exp(-4j * np.angle(apart))).real

    def mean(values: NDArray, i: int, j: int) -> NDArray:
        weights, bins = np.outer(response[i], response[j]), np.unique(edges)
        top, bottom = (
            np.histogram(abs(apart), bins, weights=w)[0] for w in (weights * values, weights)
        )
        return top / bottom

    return np.array([[mean(each, i, j) for i, j in bin_pairs(2)] for each in products])


def accuracy(study: SceneStudy) -> None:
    surveys = study.scenes("paired", SURVEYS["paired"], partial(paired, study))
    found, true = (np.array([each[key] for each in surveys]) for key in ("found", "true"))
    # The slope of the measurement with the truth, over all separations.
    top, bottom = ((found - true) * true).sum(3), (true**2).sum(3)
    parts = {f"bins {i} and {j}": [n] for n, (i, j) in enumerate(bin_pairs(2))}
    for name, pairs in (parts | {"all bins": [0, 1, 2]}).items():
        plus, minus = (ratio(top[:, i, pairs].sum(1), bottom[:, i, pairs].sum(1)) for i in (0, 1))
        study.record(name, LEARNED, xi_plus=plus, xi_minus=minus)


@cache
def matter_power() -> Table:
    cosmology = pyccl.Cosmology(
        Omega_c=0.25, Omega_b=0.05, h=0.7, sigma8=0.8, n_s=0.96, transfer_function="eisenstein_hu"
    )
    k, z = np.geomspace(1e-3, 1e3, 80), np.linspace(0, 4, 21)
    power = 0.7**3 * cosmology.nonlin_matter_power(0.7 * k, 1 / (1 + z))
    return Table({"k": np.tile(k, len(z)), "z": z.repeat(len(k)), "P": power.ravel()})


def of_images(study: SceneStudy, seed: int) -> Sums:
    """One whole field, where the shape noise rules."""
    side, field = max(study.side, 500), ShearField.of(matter_power(), seed)
    scene = field_scene(study.population, (side, side), seed)
    drawn = (Rendering(scene, band=Band.lsst(b), fast=True, shear_field=field) for b in BANDS)
    images = [observe(each).observation(find_defects=False, stars=False) for each in drawn]
    rows, width = detect(study.estimators[LEARNED], images, seed), side * PIXEL / 60
    theta = Separations(width / 20, width / 3, 1 if study.small else 4)
    return _with_errors(correlated(study, rows, COLOUR_BINS, theta))


def of_catalogues(study: SceneStudy, seed: int) -> Sums:
    """A square degree, where the shear field's own variance rules xi+."""
    rng, count = np.random.default_rng(seed), 600 if study.small else ROWS
    places, z = rng.uniform(0, 60 * SIDE, (count, 2)), rng.gamma(3, 0.3, count)
    e = ShearField.of(matter_power(), seed).at(places, z) + rng.normal(0, NOISE, (count, 2)) @ [
        1,
        1j,
    ]
    rows = Table({"e1": e.real, "e2": e.imag, "z": z})
    (rows["x"], rows["y"]), rows["de1_dg1"], rows["de2_dg2"] = places.T / PIXEL, 1.0, 1.0
    bins = (lambda c: c["z"], [0, 0.8, np.inf])
    return _with_errors(correlated(study, rows, bins, Separations(1, 20, 4)))


def _with_errors(found: Correlations) -> Sums:
    return {"xi": found.xi, "errors": found.errors, "chance": found.b_modes.chance}


def errors(study: SceneStudy) -> None:
    """The rms of the stated errors over the scatter, as a mean over the data vector."""
    for name, work in {"images": of_images, "catalogues": of_catalogues}.items():
        surveys = study.scenes(name, SURVEYS[name], partial(work, study))
        xi, stated, chance = (np.array([each[key] for each in surveys]) for key in surveys[0])
        count = totals(np.ones((len(xi), 1, 1, 1)))
        with np.errstate(divide="ignore", invalid="ignore"):  # if there are only two surveys
            variance = (totals(xi**2) - totals(xi) ** 2 / count) / (count - 1)
            ratios = variance / (totals(stated**2) / count)
            figures = {
                "xi_plus": ratios[:, 0].mean((1, 2)) ** -0.5,
                "xi_minus": ratios[:, 1].mean((1, 2)) ** -0.5,
                "widest_xi_plus": ratios[:, 0, :, -1].mean(1) ** -0.5,
                "b_modes_alarms": totals(chance < 0.05) / count.ravel(),
            }
            study.record(name, LEARNED, **{key: with_error(each) for key, each in figures.items()})


def main(arguments: Sequence[str] | None = None) -> None:
    study = SceneStudy("cosmic_shear", __doc__, arguments)
    errors(study)
    accuracy(study)
    study.save(None)


if __name__ == "__main__":
    main()
