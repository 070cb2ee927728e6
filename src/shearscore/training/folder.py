"""A run's folder: which stage outputs belong to a config, and the files at its top.

Each stage works in ``stages/NAME``, beside a record of every setting that it or an earlier stage
depends on. Outputs are found by that record. Other settings get ``stages/NAME-2``, so a stale stage
is neither reused nor overwritten.
"""

import filecmp
import itertools
import json
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from shearscore import files
from shearscore.errors import InputError
from shearscore.training.config import STAGES, StageName
from shearscore.training.inputs import Inputs

FORMAT = 1
RECORD = "stage.json"
SHARED_SECTIONS = ("seed", "population", "survey", "model", "calibration")
"""Every stage depends on these. It also depends on its own section, and on earlier stages'."""
OUTPUTS: dict[StageName, str] = {
    "cnn_fpfs": "estimator.pt",
    "catalog": "catalog.pt",
    "score": "estimator.pt",
    "cnn_rdsm": "estimator.pt",
    "evaluate": "results.json",
}
"""A stage is finished once this file of its exists."""
PUBLISHED: tuple[StageName, ...] = ("cnn_rdsm", "evaluate")
"""The stages whose outputs are copied to the top of the folder."""
CONFIG, REPORT = "config.yaml", "report.html"

log = logging.getLogger(__name__)


class RunFolder:
    def __init__(self, path: Path, inputs: Inputs) -> None:
        self.path = path
        self._config = inputs.config
        self._digests = inputs.digests
        self._roots = [path]
        if inputs.config.reuse is not None:
            reuse = inputs.config.reuse.expanduser()
            if not (reuse / "stages").is_dir():
                raise InputError(f"reuse is {reuse}, which holds no stages; give a run's folder")
            self._roots.append(reuse)

    def output(self, stage: StageName) -> Path | None:
        """The finished output of ``stage`` under this config, here or in the reused run."""
        for root in self._roots:
            for folder, changes in self._candidates(root, stage):
                if not changes and (folder / OUTPUTS[stage]).is_file():
                    return folder / OUTPUTS[stage]
        return None

    def require(self, stage: StageName) -> Path:
        if (output := self.output(stage)) is None:
            stale = [
                changes for root in self._roots for _, changes in self._candidates(root, stage)
            ]
            cause = f"no finished {stage} stage is in {' or '.join(map(str, self._roots))}"
            if stale and all(stale):
                cause = f"the {stage} stage was run with other settings ({_brief(stale)})"
            raise InputError(
                f"{cause}; add {stage} to stages, or give the folder (reuse=DIR) and the settings "
                "of a run that has it"
            )
        return output

    def check_plan(self) -> None:
        """Fail now if a stage that is asked for needs one that is neither asked for nor done."""
        asked = self._config.stages
        for stage in STAGES[: max(map(STAGES.index, asked))]:
            if stage not in asked:
                self.require(stage)

    def workspace(self, stage: StageName) -> Path:
        """The folder in which to run or resume ``stage``."""
        stale = []
        for folder, changes in self._candidates(self.path, stage):
            if not changes:
                return folder
            stale.append(changes)
        folder = _unused(self.path / "stages" / stage)
        if stale:
            log.info("%s: settings changed (%s); starting anew in %s", stage, _brief(stale), folder)
        folder.mkdir(parents=True, exist_ok=True)
        record = {"format": FORMAT, "stage": stage, "settings": self._settings(stage)}
        files.write_text(folder / RECORD, json.dumps(record, indent=2))
        return folder

    def begin(self) -> None:
        """Write the config. First set aside, with their config, any results that are not its."""
        self.path.mkdir(parents=True, exist_ok=True)
        tops = [(self.path / OUTPUTS[stage], self.output(stage)) for stage in PUBLISHED]
        if any(top.exists() and not (ours and filecmp.cmp(top, ours, False)) for top, ours in tops):
            aside = _unused(self.path / "superseded" / "run")
            aside.mkdir(parents=True, exist_ok=True)
            for path in [self.path / REPORT, self.path / CONFIG, *(top for top, _ in tops)]:
                if path.exists():
                    path.rename(aside / path.name)
            log.info("The folder's earlier results had other settings, and are now in %s", aside)
        values = yaml.safe_dump(self._config.model_dump(mode="json"), sort_keys=False)
        files.write_text(self.path / CONFIG, f"# shearscore config, format {FORMAT}\n{values}")

    def publish(self) -> None:
        for stage in PUBLISHED:
            if output := self.output(stage):
                with files.atomic(self.path / output.name) as scratch:
                    shutil.copyfile(output, scratch)

    def _settings(self, stage: StageName) -> dict[str, Any]:
        sections = {*SHARED_SECTIONS, *STAGES[: STAGES.index(stage) + 1]}
        # A file counts by its content: it may be moved, and it must not change unseen.
        return flatten(self._config.model_dump(mode="json", include=sections)) | self._digests

    def _candidates(self, root: Path, stage: StageName) -> Iterator[tuple[Path, list[str]]]:
        """Each folder of ``stage``, with how this config differs from its record."""
        now = self._settings(stage)
        for path in sorted(root.glob(f"stages/{stage}*/{RECORD}")):
            try:
                record = json.loads(path.read_text(encoding="utf-8"))
                version, then = record["format"], dict(record["settings"])
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"{path} is damaged; remove its folder to run it again") from error
            files.check_format(path, version, FORMAT)
            changed = [key for key in now | then if then.get(key) != now.get(key)]
            yield path.parent, [f"{key}: {then.get(key)} -> {now.get(key)}" for key in changed]


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested sections as one mapping with dotted keys."""
    flat = {}
    for key, value in values.items():
        flat |= (
            flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def _unused(path: Path) -> Path:
    """The first of NAME, NAME-2, ... that is absent or empty."""
    names = (path.with_name(f"{path.name}-{n}") if n > 1 else path for n in itertools.count(1))
    return next(name for name in names if not name.exists() or not any(name.glob("[!.]*")))


def _brief(candidates: list[list[str]]) -> str:
    changes = min(candidates, key=len)
    return ", ".join(changes[:3]) + (f", and {len(changes) - 3} more" if changes[3:] else "")
