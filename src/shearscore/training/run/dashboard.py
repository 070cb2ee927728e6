"""The W&B dashboard, as code. ``shearscore dashboard`` saves it to a project."""

from typing import Any

import wandb
import wandb_workspaces.reports.v2 as panels
from wandb_workspaces.workspaces import Section, Workspace

from shearscore.errors import InputError
from shearscore.training.run.tracking import has_key

FINAL = ("d4cnn_rdsm", "d4cnn_score", "encoder_score", "adaptive_score")
ESTIMATORS = ("fpfs", "fpfs_same_eps", "d4cnn_fpfs", *FINAL)


def workspace(entity: str, project: str) -> Workspace:
    def lines(title: str, *metrics: str) -> panels.LinePlot:
        return panels.LinePlot(title=title, x="trainer/global_step", y=list(metrics))

    results = [
        panels.BarPlot(
            title="Shape noise against the FPFS baseline",
            metrics=[f"test/{name}/shape_noise" for name in ESTIMATORS],
        ),
        panels.BarPlot(
            title="n_eff on fields against FPFS",
            metrics=[f"test/{name}/n_eff" for name in ("fpfs_field", "adaptive_score")],
        ),
        panels.BarPlot(
            title="Bias against the requirement",
            metrics=[*(f"test/{name}/m{i}" for name in FINAL for i in (1, 2)), "test/requirement"],
        ),
        panels.MediaBrowser(
            media_keys=["figures/shape_noise", "figures/bias", "figures/radial_score"]
        ),
    ]
    training = [
        lines("Shape noise", "cnn_fpfs/shape_noise", "cnn_rdsm/shape_noise", "cnn_rdsm/baseline"),
        lines("Non-linear bias", "cnn_fpfs/m", "cnn_rdsm/m", "cnn_rdsm/requirement"),
        lines("CNN losses", "cnn_fpfs/loss", "cnn_rdsm/loss"),
        lines("Score net losses", "score/loss", "score/validation_loss"),
        lines("Monotonicity", "score/rho", "score/slope"),
        lines("Shape noise, on the score", "direct/shape_noise", "direct/baseline"),
        lines("Bias, on the score", "direct/m", "direct/batch_m", "direct/requirement"),
        lines("n_eff, on fields", "sums/n_eff"),
        lines("Shape noise, on stamps", "sums/shape_noise"),
        lines("Bias, on sums", "sums/m", "sums/requirement"),
        lines("Gain in n_eff, on the held-out sky", *(f"sky/fold{k}/gain" for k in range(4))),
    ]
    sweep = [
        panels.ScatterPlot(
            title="Pareto front, coloured by feasibility",
            x=panels.SummaryMetric("trial/abs_m"),
            y=panels.SummaryMetric("trial/shape_noise"),
            z=panels.SummaryMetric("trial/feasible"),
            running_ymin=True,
        ),
        panels.ParameterImportancePlot(with_respect_to="trial/shape_noise"),
        panels.ParameterImportancePlot(with_respect_to="trial/abs_m"),
        panels.MediaBrowser(media_keys=["figures/pareto"]),
    ]
    sections: dict[str, Any] = {"Test galaxies": results, "Training": training, "Sweep": sweep}
    return Workspace(
        entity=entity,
        project=project,
        name="shearscore",
        sections=[Section(name=name, panels=each, is_open=True) for name, each in sections.items()],
    )


def save(entity: str, project: str) -> str:
    """Save the dashboard as a new view of the project, and return its address."""
    try:
        if not has_key():
            raise InputError("saving the dashboard needs a W&B account; run `wandb login` first")
        return workspace(entity, project).save().url
    except wandb.Error as error:
        raise InputError(
            f"W&B did not save the dashboard to {entity}/{project}: {str(error).splitlines()[0]}; "
            "check the network, and that the project exists"
        ) from error
