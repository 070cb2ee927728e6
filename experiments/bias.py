"""The bias of the shipped estimators under each condition, by the ring test.

Each row adds scenes until it reaches its error. All of them take about three hours on one core.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import real_galaxies
from matplotlib.figure import Figure
from ring_study import RingStudy
from scene_study import LEARNED, ON_FIELDS, PRESET, Sums, with_errors_of
from study import legend

from shearscore.conventions import REQUIREMENT
from shearscore.evaluate.exposure import REFERENCE, SimulatedBand
from shearscore.evaluate.jackknife import with_error
from shearscore.evaluate.ring import Ring
from shearscore.report.figures import GREEN, new_axes
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import Effects
from shearscore.simulate.fields.scene import Scene
from shearscore.simulate.pictured import clumpy
from shearscore.simulate.survey import PSF

TO_MEET, TO_BOUND = 5e-4, 1.4e-3
"""The errors that a row aims for."""
MOST_SCENES, STRONG = 400, 0.3
SURVEYS = {"HSC": "hsc", "DES": "des", "LSST Y1": "lsst_y1"}
UNEVEN = SimulatedBand(
    Band(psf_variation=0.1, psf_cells=(5, 5)),
    Effects(depth_ratio=2, correlation=0.2, photon_noise=True, cosmic_rays=0.01),
)


@dataclass(frozen=True)
class Row:
    scene: Callable[[int], Scene]
    estimators: Sequence[str] = ON_FIELDS
    error: float = TO_BOUND
    bands: Sequence[SimulatedBand] = REFERENCE
    shear: float = Ring.shear


def rows(study: RingStudy) -> dict[str, Row]:
    test, everyone = study.split.test, (*ON_FIELDS, "lsst-i")
    knotted = clumpy(test.take(np.flatnonzero(test.magnitude < 24)[:1000]), 0.3, 8)
    objects = {"30% of the flux in 8 knots": real_galaxies.built_once(knotted)}
    if study.given.hst:
        objects["40 HST galaxies, deconvolved"] = real_galaxies.of_galsim(study.given.hst)
    if study.given.segmented:
        objects["151 HST galaxies, as they were seen"] = real_galaxies.segmented(
            study.given.segmented
        )
    elliptical = [SimulatedBand(Band(psf=PSF(g1=0.05 / 2**0.5, g2=0.05 / 2**0.5)))]
    found = {
        "lone galaxies": Row(study.isolated, error=TO_MEET),
        "groups": Row(study.groups, error=TO_MEET),
        "the reference field": Row(study.field, error=TO_MEET),
        "stamps": Row(study.stamps, ["lsst-i"], TO_MEET),
        "lone galaxies, at |g| = 0.3": Row(study.isolated, error=TO_MEET, shear=STRONG),
        "groups, at |g| = 0.3": Row(study.groups, error=TO_MEET, shear=STRONG),
        "stamps, at |g| = 0.3": Row(study.stamps, ["lsst-i"], TO_MEET, shear=STRONG),
    }
    for name, population in objects.items():
        found[name] = Row(partial(study.stamps, population=population), everyone, TO_MEET)
    for name, preset in SURVEYS.items():
        survey = study.compose(f"survey={preset}").survey
        band = SimulatedBand(Band(psf=survey.psf, noise_sigma=survey.noise_counts))
        found[name] = Row(partial(study.field, pixel_scale=survey.pixel_scale), bands=[band])
    found["a PSF ellipticity of 0.05"] = Row(study.groups, bands=elliptical)
    found["stamps, with that PSF"] = Row(study.stamps, ["lsst-i"], bands=elliptical)
    masked = SimulatedBand(effects=Effects(bad_columns=0.01))
    found["1% of columns masked"] = Row(study.groups, bands=[masked])
    found["an uneven field"] = Row(partial(study.field, stars=2), bands=[UNEVEN])
    return found


def sums_of(study: RingStudy, row: Row, seed: int, names: list[str]) -> Sums:
    sums: Sums = dict.fromkeys(names, 0)
    for view in study.ring(row.shear).views(row.scene(seed), row.bands):
        for name in names:
            sums[name] = sums[name] + view.sums(study.catalog(name, view))
    return sums


def excess(ring: Ring, error: float, scenes: list[Sums]) -> float:
    return with_error(ring.figures(scenes)["m_exact"])[1] / error


def plot(study: RingStudy) -> Figure:
    figure, axes = new_axes(7, 1.2 + 0.3 * len(study.results))
    for shift, name in ((-0.2, PRESET), (0, LEARNED), (0.2, "lsst-i")):
        results = [each.get(name, {}) for each in study.results.values()]
        m, error = (
            [each.get(key, np.nan) for each in results] for key in ("m_exact", "m_exact_err")
        )
        axes.errorbar(m, np.arange(len(m)) + shift, xerr=error, fmt="o", markersize=4, label=name)
    axes.set_yticks(range(len(study.results)), list(study.results))
    axes.invert_yaxis()
    axes.axvspan(-REQUIREMENT, REQUIREMENT, color=GREEN, alpha=0.15, linewidth=0)
    axes.set_xlabel("m of the exact shear")
    legend(axes)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    paths = {"hst": "a galsim.RealGalaxyCatalog", "segmented": "a cube of HST cut-outs"}
    study, counts = RingStudy("bias", __doc__, arguments, **paths), dict[str, dict[str, int]]()
    for name, row in rows(study).items():
        ring, work = study.ring(row.shear), partial(sums_of, study, row)
        left = partial(excess, ring, row.error)
        found = study.until(name, work, row.estimators, left, MOST_SCENES)
        for estimator, scenes in found.items():
            study.record(name, estimator, **with_errors_of(ring.figures(scenes)))
            counts.setdefault(name, {})[estimator] = len(scenes)
    study.save(plot(study), scenes=counts)


if __name__ == "__main__":
    main()
