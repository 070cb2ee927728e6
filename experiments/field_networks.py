"""The D4 CNN on whole fields: as RDSM leaves it, and after it has trained on their score."""

from collections.abc import Sequence

from field_noise import information_sums, n_eff
from scene_study import FAINTEST, LEARNED, PRESET, SceneStudy

import shearscore
from shearscore.evaluate.jackknife import with_error
from shearscore.evaluate.ring import Ring
from shearscore.measure.estimator import Estimator

FIELDS, MOSAICS = 4, 4
BRIEFLY = ("sample.n_images=60", "sample.n_mosaics=54", "sample.n_validation=4", "sums.epochs=2")


def bias_on_groups(study: SceneStudy, estimator: Estimator) -> tuple[float, float]:
    ring, name = Ring.serving(estimator), f"groups {estimator.origin['sha256']}"
    scenes = study.scenes(name, MOSAICS, lambda seed: ring.sums(estimator, study.groups(seed)))
    return with_error(ring.figures(scenes)["m"])


def main(arguments: Sequence[str] | None = None) -> None:
    study = SceneStudy("field_networks", __doc__, arguments)
    study.train("default", "quick")
    study.train(
        "on-fields",
        "field",
        "model=compact",
        f"population.magnitude_limit={FAINTEST}",
        f"sums.start_from='{study.run('default')}'",
        *(() if study.small else BRIEFLY),
    )
    sources = {
        PRESET: PRESET,
        "the CNN of RDSM": str(study.run("default") / "estimator.pt"),
        "that CNN, trained on fields": str(study.run("on-fields") / "estimator.pt"),
        LEARNED: LEARNED,
    }
    loaded = {name: shearscore.load(source) for name, source in sources.items()}
    information = study.scenes(
        f"n_eff {[each.origin['sha256'] for each in loaded.values()]}",
        FIELDS,
        lambda seed: information_sums(study.field(seed), loaded),
    )
    for name, figures in n_eff(information, PRESET).items():
        study.record("the reference field", name, n_eff=figures["n_eff"], ratio=figures["ratio"])
        if name not in (PRESET, LEARNED):
            study.record("groups", name, m=bias_on_groups(study, loaded[name]))
    study.save(None)


if __name__ == "__main__":
    main()
