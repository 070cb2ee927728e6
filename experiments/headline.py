"""A sweep of the paper's recipe: its Pareto front, rho against sigma, and five retrains."""

import json
import shutil
from collections.abc import Sequence

import numpy as np
from study import Study

from shearscore.report.figures import BLUE, GREY, new_axes
from shearscore.training import launch

FULL = ("sweep.n_trials=60", "evaluate.n_galaxies=5500")


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("headline", __doc__, arguments)
    folder = study.run("sweep")
    size = ("sweep.n_trials=2", "sweep.retrains=1") if study.small else FULL
    launch.sweep(study.overrides("quick", "renderer=fourier", *size, f"hydra.run.dir='{folder}'"))
    sweep = json.loads((folder / "sweep.json").read_text())
    shutil.copy(folder / "pareto.png", study.folder)
    study.add("mean of the retrains", sweep["estimators"])

    trials = [trial for trial in sweep["trials"] if "rho" in trial]
    sigma, rho = np.array([[trial[key] for trial in trials] for key in ("sigma", "rho")])
    medians = {f"{each:g}": np.median(rho[sigma == each]) for each in np.unique(sigma)}
    figure, axes = new_axes()
    axes.plot(sigma, rho, "o", color=BLUE, alpha=0.4, label="our trials")
    axes.plot([0.3, 0.5], [0.41, 0.90], "s", color=GREY, label="the paper's medians")
    axes.set(xlabel="RDSM's sigma", ylabel="Spearman's rho")
    axes.legend(frameon=False)
    spreads = {
        name: {key: result[f"{key}_spread"] for key in ("shape_noise", "m1", "m2")}
        for name, result in sweep["estimators"].items()
    }
    front = [trial for trial in trials if trial["number"] in sweep["front"]]
    counts = {"all": len(sweep["trials"]), "feasible": sum(trial["feasible"] for trial in trials)}
    study.save(
        figure,
        spread=spreads,
        median_rho=medians,
        trials=counts,
        chosen=sweep["chosen"],
        front=front,
    )


if __name__ == "__main__":
    main()
