"""A study of the bias, which adds scenes to each of its rows until the row has its error."""

import argparse
import gzip
import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import recorded
from matplotlib.figure import Figure
from scene_study import SceneStudy, Sums

from shearscore import files
from shearscore.evaluate.ring import Ring

SIDE = 896
"""Pixels along a scene: two cells. Many small scenes give a surer error than a few large ones."""
FIRST_SCENES, MORE_SCENES = 8, 4
"""A row starts with the first number, and adds the second until its error is met."""
ROUNDING = 3e-5
"""Sums that differ by less than this share give the same m, to a tenth of the smallest error."""


class RingStudy(SceneStudy):
    def __init__(
        self, name: str, doc: str | None, arguments: Sequence[str] | None, **paths: str
    ) -> None:
        super().__init__(name, doc, arguments, **paths)
        self.side = min(self.side, SIDE)
        self._growing: list[str] = []

    def ring(self, shear: float = Ring.shear) -> Ring:
        """Blends and bright galaxies respond unevenly as they turn, so it has many views."""
        return Ring(shear, turns=1) if self.small else Ring(shear, turns=4, phases=8)

    def add_options(self, parser: argparse.ArgumentParser) -> None:
        add = parser.add_argument
        add("--errors", type=float, default=1.0, help="a factor on the errors that it aims for")
        add("--only", default="", help="add scenes only to the rows whose names hold this text")

    def until(
        self,
        name: str,
        work: Callable[[int, list[str]], Sums],
        parts: Sequence[str],
        excess: Callable[[list[Any]], float],
        most: int,
    ) -> dict[str, list[Any]]:
        """Each part's sums, on as many scenes as it needs, and on any more that are kept.

        Args:
            work: Gives the sums of a scene for those parts, such as estimators, that are named.
            excess: The error on some scenes, over that which is aimed for. The figure itself has
                no say in when to stop.
        """
        self._growing.append(name)
        self._take_up_recorded(name, list(parts), work)
        counts = [2] if self.small else range(FIRST_SCENES, most + 1, MORE_SCENES)
        wanted = list(parts)
        for count in counts if self.given.only in name else ():
            self._fill(name, count, wanted, work)
            enough = self.given.errors
            wanted = [p for p in wanted if not excess(self._kept_parts(name, p)[:count]) <= enough]
            if not wanted:
                break
        return {part: kept for part in parts if len(kept := self._kept_parts(name, part)) > 1}

    def save(self, figure: Figure | None, **more: Any) -> None:
        """The sums of ``until`` take hours, so they are written beside the figures."""
        super().save(figure, **more)
        paths = [path for name in self._growing for path in self._kept_paths(name)]
        if kept := {path.name: path.read_text() for path in paths}:
            with files.atomic(self.folder / self._archive) as scratch:
                scratch.write_bytes(gzip.compress(json.dumps(kept).encode(), mtime=0))

    @property
    def _archive(self) -> str:
        return f"{self.name}-sums.json.gz"

    def _take_up_recorded(
        self, name: str, parts: list[str], work: Callable[[int, list[str]], Sums]
    ) -> None:
        """The sums in results/ are named by their keys. Those of other code are taken up only if
        this code gives the same sums for the first scene, which holds many thousands of shapes."""
        if self.small or not (archive := recorded.FOLDER / self._archive).exists():
            return
        rows = defaultdict[str, dict[int, str]](dict)
        for file, text in json.loads(gzip.decompress(archive.read_bytes())).items():
            key, seed = file.removesuffix(".json").split("-")
            rows[key][int(seed)] = text
        if (found := rows.get(self.key(name))) is None:
            self._fill(name, 1, parts, work)
            first = json.loads(self._path(name, 0).read_text())
            found = next((row for row in rows.values() if _agree(first, json.loads(row[0]))), {})
        for seed, text in found.items():
            if not (path := self._path(name, seed)).exists():
                files.write_text(path, text)


def _agree(new: Any, old: Any) -> bool:
    """Whether two scenes have the same sums, by the same names, but for rounding."""
    if isinstance(new, dict) and isinstance(old, dict):
        return new.keys() == old.keys() and all(_agree(new[name], old[name]) for name in new)
    if isinstance(new, dict) or isinstance(old, dict) or np.shape(new) != np.shape(old):
        return False
    return np.allclose(new, old, ROUNDING, ROUNDING * np.abs(old).max() / 10)
