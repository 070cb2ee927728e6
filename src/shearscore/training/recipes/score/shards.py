"""The ``sample`` stage's files. Each shard is whole or absent, so a killed run goes on."""

import json
import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from shearscore import files
from shearscore.evaluate.accumulate import Team
from shearscore.progress import progress_bar
from shearscore.simulate.loading import InOrder, Job, stream
from shearscore.simulate.render import tabulate_profiles
from shearscore.training.recipes.score.sample import NetworkRows, Sample
from shearscore.training.recipes.score.source import TrainingImages

FORMAT, KIND = 1, "training sample"
SHARD_IMAGES = 20


def draw(team: Team, sources: Mapping[str, TrainingImages], index: Path) -> None:
    """Write the shards of each source that are not there yet, and then ``index``."""
    shards = {name: math.ceil(each.count / SHARD_IMAGES) for name, each in sources.items()}
    shown = team.progress and team.writes
    with progress_bar("sample", sum(shards.values()), 0, "shards", shown) as bar:
        for name, source in sources.items():
            if team.workers:
                tabulate_profiles(source.population)
            jobs = InOrder(range(shards[name]), 1, team.rank)
            for _ in stream(partial(_write, source, index, name), jobs, team.workers):
                bar.update(min(team.rank.total, bar.total - bar.n))
    team.once(files.write_text, index, json.dumps({"format": FORMAT, "shards": shards}) + "\n")


def read(index: Path, name: str) -> Sample:
    document = json.loads(index.read_text(encoding="utf-8"))
    files.check_format(index, document["format"], FORMAT)
    paths = (_path(index, name, number) for number in range(document["shards"][name]))
    saved = (files.read_tensors(path, KIND, FORMAT) for path in paths)
    return Sample.join([Sample(NetworkRows(**s["rows"]), s["sizes"], s["classes"]) for s in saved])


def _write(source: TrainingImages, index: Path, name: str, job: Job) -> None:
    (number,) = job.numbers
    if not (path := _path(index, name, number)).exists():
        images = range(source.count)[number * SHARD_IMAGES :][:SHARD_IMAGES]
        sample = Sample.join([source(image) for image in images])
        content = {"rows": sample.rows._asdict(), "sizes": sample.sizes, "classes": sample.classes}
        files.write_tensors(path, KIND, FORMAT, content)


def _path(index: Path, name: str, number: int) -> Path:
    return index.with_name(f"{name}-{number:04}.pt")
