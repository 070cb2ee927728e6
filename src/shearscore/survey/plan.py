"""From the rows of a manifest to tasks: which rows are images of one field, and which overlap."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shearscore.errors import note
from shearscore.survey.fingerprints import fingerprint
from shearscore.survey.footprints import ARCSEC, Footprint, overlapping
from shearscore.survey.manifest import Row

SAME_GRID = 0.05 * ARCSEC
"""Images whose corners agree this well are meant to lie on one grid of pixels."""


class Located(NamedTuple):
    """What the headers of a row say."""

    dates: str  # the fingerprint of its files' dates
    band: str | None
    has_sky_axes: bool
    footprints: Sequence[Footprint]  # one for each chip, if it has a place on the sky


class Failure(NamedTuple):
    rows: Sequence[Row]
    cause: str


@dataclass
class Task:
    """One image, or one set of bands and exposures."""

    name: str
    rows: list[Row]
    neighbours: list[str] = field(default_factory=list)
    fingerprint: str = ""
    """Of all that its part depends on: the settings, its own files, and its neighbours' files."""


def plan(
    rows: Sequence[Row], found: dict[int, Located | str], frame: str | None, settings: str
) -> tuple[dict[str, Task], list[Failure]]:
    """``found`` has, by a row's number, its headers or why they cannot be read."""
    located = {number: each for number, each in found.items() if isinstance(each, Located)}
    to_sky = frame != "pixels" and any(each.has_sky_axes for each in located.values())
    tasks, failures = dict[str, Task](), list[Failure]()
    for group in _sets(rows, located):
        if causes := [cause for row in group if isinstance(cause := found[row.number], str)]:
            failures.append(Failure(group, causes[0]))
        elif to_sky and not any(located[row.number].has_sky_axes for row in group):
            cause = (
                "it has no WCS and other images have, so its shapes would refer to other axes; "
                "give it a WCS, or a survey of its own"
            )
            failures.append(Failure(group, cause))
        else:
            name = _name(group)
            tasks[name] = Task(name, group)
    _find_neighbours(tasks, located)
    dates = {name: [located[row.number].dates for row in task.rows] for name, task in tasks.items()}
    for name, task in tasks.items():
        around = {each: dates[each] for each in task.neighbours}
        task.fingerprint = fingerprint(settings, name, dates[name], around)
    return tasks, failures


def _name(rows: Sequence[Row]) -> str:
    """It does not depend on the other rows of the manifest, or on where the data lie."""
    stem = rows[0].set or PurePath(rows[0].label).name.partition(".")[0]
    plain = re.sub(r"[^A-Za-z0-9]+", "-", stem).strip("-")[:60] or "image"
    return f"{plain}-{fingerprint([row.identity for row in rows])[:12]}"


def _sets(rows: Sequence[Row], located: dict[int, Located]) -> list[list[Row]]:
    """Rows with one value of ``set``. Without a value, those on one grid that share no band."""
    named, placed, groups = defaultdict(list), [], []
    for row in rows:
        found = located.get(row.number)
        if row.set is not None:
            named[row.set].append(row)
        elif found and found.footprints:
            placed.append((row, found.footprints[0]))
        else:
            groups.append([row])
    bands = {located[row.number].band for (row,) in groups if row.number in located}
    if len(bands - {None}) > 1:
        note(
            "images in different bands have no WCS, so each is measured as a field of its own; if "
            "some show the same field, give them one value in a column named set"
        )
    for on_grid in _by_grid(placed):
        names = [band for row in on_grid if (band := located[row.number].band)]
        groups += [on_grid] if len({*names}) == len(names) else [[row] for row in on_grid]
    return sorted([*groups, *named.values()], key=lambda group: group[0].number)


def _by_grid(placed: Sequence[tuple[Row, Footprint]]) -> list[list[Row]]:
    if not placed:
        return []
    corners = np.array([footprint.corners.ravel() for _, footprint in placed])
    grids = defaultdict(list)
    alike = KDTree(corners).query_ball_point(corners, SAME_GRID, p=np.inf)
    for (row, _), others in zip(placed, alike, strict=True):
        grids[min(others)].append(row)
    return list(grids.values())


def _find_neighbours(tasks: dict[str, Task], located: dict[int, Located]) -> None:
    owners, footprints = [], []
    for name, task in sorted(tasks.items()):
        for footprint in (each for row in task.rows for each in located[row.number].footprints):
            owners.append(name)
            footprints.append(footprint)
    pairs, covered = set[tuple[str, str]](), set[str]()
    for i, j in overlapping(footprints):
        if owners[i] != owners[j]:
            pairs.add((owners[i], owners[j]))
            if footprints[i].mostly_overlaps(footprints[j]):
                covered |= {owners[i], owners[j]}
    for one, other in sorted(pairs):
        tasks[one].neighbours.append(other)
        tasks[other].neighbours.append(one)
    if covered:
        note(
            f"{len(covered)} images lie mostly on others, and at each place only one is kept; if "
            "they are exposures or bands of one field, give them one value in a column named set"
        )
    if len(tasks) > 1 and (unplaced := len(tasks) - len({*owners})):
        note(
            f"{unplaced} images have no place on the sky, and are taken not to overlap any other; "
            "if they do, give them a WCS, or their sources are kept twice"
        )
