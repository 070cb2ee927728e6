"""n_eff and bias of lsst-field-dense on the reference field, and what other band weights gain.

With --sweep FOLDER it also records the trials of `sweep.py experiment=lsst_field_dense`.
"""

import copy
import json
from collections.abc import Sequence
from typing import Any

from astropy.table import Table
from field_noise import information_sums, n_eff
from ring_study import RingStudy
from scene_study import LEARNED, SIDE, Sums, with_errors_of

import shearscore
from shearscore.evaluate.exposure import SimulatedBand
from shearscore.evaluate.jackknife import with_error
from shearscore.evaluate.ring import noise_sums
from shearscore.evaluate.sums import noise_figures
from shearscore.measure.estimator import Estimator
from shearscore.simulate.fields.bands import Band

DENSE = "lsst-field-dense"
FIELDS, FIELDS_IN_BANDS, ERROR, MOST_SCENES = 30, 6, 6e-4, 200
TILTS = (0.5, 0.7, 1.4)


class Tilted(Estimator):
    """Of i, r and z, it gives r ``tilt`` times its usual weight, and z the inverse of that."""

    tilt = 1.0

    def detect(self, observation: Any, **options: Any) -> Table:
        bands = [copy.copy(each) for each in observation]
        for band, factor in zip(bands, (1, self.tilt, 1 / self.tilt), strict=True):
            band.to_counts /= factor  # so that its inverse variance rises by the factor squared
        return super().detect(bands, **options)


def information(study: RingStudy, both: dict[str, Estimator]) -> None:
    """On the fields of the study `fields`."""
    tilted: dict[str, Estimator] = {}
    for tilt in TILTS:
        tilted[f"r times {tilt}"] = estimator = Tilted.of(both[DENSE])
        estimator.tilt = tilt

    def record(name: str, count: int, ours: dict[str, Estimator], bands: list[Band]) -> list[Sums]:
        scenes = study.scenes(name, count, lambda n: information_sums(study.field(n), ours, bands))
        for each, figures in n_eff(scenes, LEARNED).items():
            if each in both:
                study.record(name, each, **figures)
        return scenes

    record("in i", FIELDS, both, [Band()])
    scenes = record("in r, i and z", FIELDS_IN_BANDS, both | tilted, [*map(Band.lsst, "irz")])
    for name in tilted:
        study.record("band weights", name, ratio=n_eff(scenes, DENSE)[name]["ratio"])


def without_shear(study: RingStudy, both: dict[str, Estimator]) -> None:
    """With the catalogues' own response, as ``shear`` states n_eff. The true response to a shear of
    0.06, which the other figures take, is a little lower."""

    def record(name: str, count: int, bands: list[SimulatedBand]) -> None:
        def work(seed: int) -> Sums:
            scene = study.field(seed)
            return {key: noise_sums(each, scene, bands, fast=True) for key, each in both.items()}

        scenes = study.scenes(name, count, work)
        found = {key: noise_figures([each[key] for each in scenes])["n_eff"] for key in both}
        for key, each in found.items():
            study.record(
                name, key, **with_errors_of({"n_eff": each, "ratio": each / found[LEARNED]})
            )

    record("in i, without shear", FIELDS, [SimulatedBand()])
    in_riz = [SimulatedBand(Band.lsst(name)) for name in "irz"]
    record("in r, i and z, without shear", 2 * FIELDS_IN_BANDS, in_riz)


def bias(study: RingStudy, dense: Estimator) -> None:
    ring = study.ring()

    def work(seed: int, _: list[str]) -> Sums:
        return {DENSE: ring.sums(dense, study.field(seed))}

    def excess(scenes: list[Sums]) -> float:
        return with_error(ring.figures(scenes)["m_exact"])[1] / ERROR

    if scenes := study.until("bias", work, [DENSE], excess, MOST_SCENES).get(DENSE):
        study.record("the reference field", DENSE, **with_errors_of(ring.figures(scenes)))


def main(arguments: Sequence[str] | None = None) -> None:
    study = RingStudy("dense", __doc__, arguments, sweep="the folder of the sweep")
    both = {name: shearscore.load(name) for name in (LEARNED, DENSE)}
    bias(study, both[DENSE])
    study.side = study.side if study.small else SIDE
    information(study, both)
    without_shear(study, both)
    trials = []
    if study.given.sweep:
        trials = json.loads((study.given.sweep / "sweep.json").read_text())["trials"]
    study.save(None, trials=trials)


if __name__ == "__main__":
    main()
