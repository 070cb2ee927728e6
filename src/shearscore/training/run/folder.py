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
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import yaml
from filelock import FileLock, Timeout

from shearscore import files
from shearscore.errors import InputError
from shearscore.training.added_keys import differences
from shearscore.training.config import StageName
from shearscore.training.run.inputs import Inputs

FORMAT = 1
RECORD = "stage.json"
OUTPUTS: dict[StageName, str] = {
    "cnn_fpfs": "estimator.pt",
    "catalog": "catalog.pt",
    "score": "estimator.pt",
    "cnn_rdsm": "estimator.pt",
    "direct": "estimator.pt",
    "sample": "sample.json",
    "sums": "estimator.pt",
    "peaks": "peaks.json",
    "sky": "estimator.pt",
    "evaluate": "results.json",
}
"""A stage is finished once this file of its exists."""
CONFIG, REPORT = "config.yaml", "report.html"

log = logging.getLogger(__name__)


class RunFolder:
    """``shared`` are other runs' folders, whose stages serve here if their settings match."""

    def __init__(self, path: Path, inputs: Inputs, shared: Sequence[Path] = ()) -> None:
        self.path = path
        self.inputs = inputs
        self.published: tuple[StageName, ...] = (inputs.config.final_stage, "evaluate")
        """The stages whose outputs are copied to the top of the folder."""
        self._lock = FileLock(path / ".lock")
        self._roots = [path, *shared]
        if inputs.config.reuse is not None:
            reuse = inputs.config.reuse.expanduser()
            if not (reuse / "stages").is_dir():
                raise InputError(f"reuse is {reuse}, which holds no stages; give a run's folder")
            self._roots.append(reuse)

    @contextmanager
    def locked(self, wait: bool = True) -> Iterator[bool]:
        """Keep other processes out of the folder. Yields False if it is taken and not ``wait``."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = self._lock.acquire(blocking=False)
        except Timeout:
            if not wait:
                yield False
                return
            log.info("Waiting for another process that is working in %s", self.path)
            held = self._lock.acquire()
        with held:
            yield True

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
                cause = f"the {stage} stage was run with other settings ({brief(stale)})"
            raise InputError(
                f"{cause}; add {stage} to stages, or give the folder (reuse=DIR) and the settings "
                "of a run that has it"
            )
        return output

    def check_plan(self) -> None:
        """Fail now if a stage that is asked for needs one that is neither asked for nor done."""
        asked, chain = self.inputs.config.stages, self.inputs.config.chain
        for stage in chain[: max(map(chain.index, asked))]:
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
            log.info("%s: settings changed (%s); starting anew in %s", stage, brief(stale), folder)
        folder.mkdir(parents=True, exist_ok=True)
        record = {"format": FORMAT, "stage": stage, "settings": self.inputs.settings(stage)}
        files.write_text(folder / RECORD, json.dumps(record, indent=2))
        return folder

    def is_current(self) -> bool:
        """Whether the results at the top of the folder, if any, are those of this config."""
        for stage in self.published:
            top, ours = self.path / OUTPUTS[stage], self.output(stage)
            if top.exists() and not (ours and filecmp.cmp(top, ours, shallow=False)):
                return False
        return True

    def begin(self) -> None:
        """Write the config. First set aside, with their config, any results that are not its."""
        if not self.is_current():
            aside = _unused(self.path / "superseded" / "run")
            aside.mkdir(parents=True, exist_ok=True)
            for name in (REPORT, CONFIG, *(OUTPUTS[stage] for stage in self.published)):
                if (self.path / name).exists():
                    (self.path / name).rename(aside / name)
            log.info("The folder's earlier results had other settings, and are now in %s", aside)
        values = yaml.safe_dump(self.inputs.config.model_dump(mode="json"), sort_keys=False)
        files.write_text(self.path / CONFIG, f"# shearscore config, format {FORMAT}\n{values}")

    def publish(self) -> None:
        """Copy finished outputs to the top of the folder."""
        for stage in self.published:
            if output := self.output(stage):
                with files.atomic(self.path / output.name) as scratch:
                    shutil.copyfile(output, scratch)

    def _candidates(self, root: Path, stage: StageName) -> Iterator[tuple[Path, list[str]]]:
        """Each folder of ``stage``, with how this config differs from its record."""
        now = self.inputs.settings(stage)
        for path in sorted(root.glob(f"stages/{stage}*/{RECORD}")):
            try:
                record = json.loads(path.read_text(encoding="utf-8"))
                version, then = record["format"], dict(record["settings"])
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"{path} is damaged; remove its folder to run it again") from error
            files.check_format(path, version, FORMAT)
            yield path.parent, differences(then, now)


def _unused(path: Path) -> Path:
    """The first of NAME, NAME-2, ... that is absent or empty."""
    names = (path.with_name(f"{path.name}-{n}") if n > 1 else path for n in itertools.count(1))
    return next(name for name in names if not name.exists() or not any(name.glob("[!.]*")))


def brief(candidates: list[list[str]]) -> str:
    """The shortest of several lists of differences, in a few words."""
    changes = min(candidates, key=len)
    return ", ".join(changes[:3]) + (f", and {len(changes) - 3} more" if changes[3:] else "")
