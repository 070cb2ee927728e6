"""The D4 CNN on whole fields: as RDSM leaves it, and after it has trained on their score."""

from collections.abc import Sequence

from field_noise import information_sums, n_eff
from fields import FAINTEST, LEARNED, PRESET, FieldStudy
from shearscore.evaluate.fields import ratio

import shearscore

FIELDS, MOSAICS = 4, 4
BRIEFLY = ("sample.n_images=60", "sample.n_mosaics=54", "sample.n_validation=4", "sums.epochs=2")


def main(arguments: Sequence[str] | None = None) -> None:
    study = FieldStudy("field_networks", __doc__, arguments)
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
            sums = study.bias("groups", sources[name], study.groups, MOSAICS)
            m, nonlinear = ratio(sums, "nonlinear", "noise"), ratio(sums, "nonlinear")
            study.record("groups", name, m=m, m_nonlinear=nonlinear)
    study.save(None)


if __name__ == "__main__":
    main()
