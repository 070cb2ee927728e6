"""The small scenes on which the bias is held down.

Some are made of the population's galaxies. The others are *strangers*: bright objects of far more
kinds than the population holds. Their shape noise counts for nothing, and so a network has no
reason to be anything but linear on them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.conventions import REFERENCE_SHEAR
from shearscore.simulate.fields.colours import FILTERS
from shearscore.simulate.fields.sources import draw_galaxies
from shearscore.simulate.population import SERSIC_RANGE, Population

STRANGE_MAGNITUDES = (21.5, 23.5)
"""As they are drawn. They are brightened later, which costs no larger stamps."""
STRANGE_RADII = (0.05, 1.3)
"""In arcsec, at the reference smoothing."""
MAX_KNOTS = 10


class Members(NamedTuple):
    """The objects of some scenes, one for each row of ``objects``."""

    objects: Population
    scene: NDArray  # (n,)
    place: NDArray  # (n,), x + iy in arcsec from the scene's pivot
    aligned: bool = False  # whether a scene must be turned as a whole, and not member by member


@dataclass(frozen=True)
class SceneSampler:
    """Draws the members of ``count`` scenes of each kind. Lengths that do not come from the
    population grow by ``stretch``, as the smoothing does."""

    population: Population
    count: int
    stretch: float
    rng: np.random.Generator

    def lone(self) -> Members:
        """As stamps are: the population as it comes."""
        return self._around(self._any(self.count), np.ones(self.count, int), 0)

    def neighboured(self) -> Members:
        """Each with a second galaxy, of a tenth to three times its flux."""
        pairs = self._any(2 * self.count)
        dimming = self.rng.uniform(-1.2, 2.5, self.count)
        magnitude = np.stack([pairs.magnitude[::2], pairs.magnitude[::2] + dimming], 1).ravel()
        return self._paired(replace(pairs, magnitude=magnitude), (0.4, 3.6))

    def faint(self) -> Members:
        """Lone galaxies with the counts of a field, down to the threshold."""
        return self._counted((1, 1), (20.0, 26.0), 0)

    def groups(self) -> Members:
        return self._counted((2, 5), (21.0, 26.5), 2.0)

    def patches(self) -> Members:
        """About as crowded as a field is."""
        return self._counted((2, 3), (20.0, 26.0), 3.0)

    def knotted(self) -> Members:
        """The population, with up to half of each galaxy's light in knots, as real ones have."""
        return self._with_knots(self._any(self.count), (0.05, 0.5))

    def strangers(self) -> Members:
        return self._around(self._strange(self.count), np.ones(self.count, int), 0)

    def round_strangers(self) -> Members:
        """The score bends most at the roundest shapes."""
        members = self.strangers()
        ratio = 1 - 0.4 * self.rng.random((self.count, 1)) ** 2 * np.ones(2)
        return members._replace(objects=replace(members.objects, axis_ratio=ratio))

    def clumpy_strangers(self) -> Members:
        """A host, and up to seven knots within it that hold some of its light."""
        sizes = self.rng.integers(2, 9, self.count)
        members = self._around(self._strange(int(sizes.sum())), sizes, 1 / self.stretch)
        objects, host = members.objects, np.repeat(sizes.cumsum() - sizes, sizes)
        is_knot, radius = host != np.arange(len(host)), objects.half_light_radius[host]
        dimming = is_knot * self.rng.uniform(1.5, 4.5, len(host))
        shrunk = radius[:, None] * self.rng.uniform(0.05, 0.6, (len(host), 2))
        objects = replace(
            objects,
            magnitude=objects.magnitude[host] + dimming,
            radius=np.where(is_knot[:, None], shrunk, objects.radius),
        )
        return Members(objects, members.scene, 1.5 * radius * members.place * is_knot)

    def knotted_strangers(self) -> Members:
        """Down to necklaces of knots with next to no host, which are hollow."""
        return self._with_knots(self._strange(self.count), (0.1, 0.98))

    def paired_strangers(self) -> Members:
        objects = self._strange(2 * self.count)
        brighter_first = np.sort(objects.magnitude.reshape(-1, 2), 1).ravel()
        return self._paired(replace(objects, magnitude=brighter_first), (0.3, 3.0))

    def _any(self, count: int) -> Population:
        return self.population.take(self.rng.integers(len(self.population), size=count))

    def _counted(
        self, sizes: tuple[int, int], magnitudes: tuple[float, float], radius: float
    ) -> Members:
        counts = self.rng.integers(sizes[0], sizes[1] + 1, self.count)
        seed = int(self.rng.integers(2**63))
        sources = draw_galaxies(self.population, int(counts.sum()), magnitudes, seed)
        objects = self.population.take(sources.row)
        radii = objects.radius * sources.scale[:, None]
        magnitude = sources.magnitudes[:, FILTERS.index("i")]
        return self._around(replace(objects, magnitude=magnitude, radius=radii), counts, radius)

    def _around(self, objects: Population, sizes: NDArray, radius: float) -> Members:
        distance = self.stretch * radius * np.sqrt(self.rng.random(len(objects)))
        return Members(objects, np.repeat(np.arange(self.count), sizes), self._spin(distance))

    def _paired(self, objects: Population, separation: tuple[float, float]) -> Members:
        """The first of each pair is at the pivot."""
        distance = self.stretch * self.rng.uniform(*separation, (self.count, 1)) * [0, 1]
        return Members(objects, np.arange(self.count).repeat(2), self._spin(distance.ravel()))

    def _with_knots(self, hosts: Population, light: tuple[float, float]) -> Members:
        """Knots take a share of each host's ``light``, and follow its ellipse. Half are points.
        They lie near a ring in some hosts, and anywhere in the others."""
        rng, sizes = self.rng, 1 + self.rng.integers(2, MAX_KNOTS + 1, self.count)
        scene = np.repeat(np.arange(self.count), sizes)
        objects, is_knot = hosts.take(scene), np.diff(scene, prepend=-1) == 0
        in_knots, width = rng.uniform(*light, self.count)[scene], rng.random(self.count)[scene]
        weight = is_knot * rng.uniform(0.3, 1, len(scene))
        flux = np.where(
            is_knot, in_knots * weight / np.bincount(scene, weight)[scene], 1 - in_knots
        )

        main = np.arange(len(scene)), objects.share.argmax(1)
        q, angle = np.nan_to_num(objects.axis_ratio[main], nan=1), objects.angle[main]
        radius = objects.half_light_radius.clip(0.1, self.stretch)
        circle = self._spin(radius * (1 + width * rng.uniform(-1, 0.8, len(scene))))
        q = q.clip(0.3, 1)
        place = (circle.real / q**0.5 + 1j * circle.imag * q**0.5) * np.exp(
            1j * np.nan_to_num(angle)
        )

        is_point, knot = rng.random((len(scene), 1)) < 0.5, is_knot[:, None]
        objects = replace(
            objects,
            magnitude=objects.magnitude - 2.5 * np.log10(flux),
            share=np.where(knot, np.where(is_point, 0, [1.0, 0.0]), objects.share),
            radius=np.where(
                knot, (radius * rng.uniform(0.1, 0.5, len(scene)))[:, None], objects.radius
            ),
            sersic_index=np.where(knot, 1.0, objects.sersic_index),
            axis_ratio=np.where(knot, 1.0, objects.axis_ratio),
            angle=np.where(knot, 0.0, objects.angle),
        )
        return Members(objects, scene, place * is_knot, aligned=True)

    def _spin(self, distance: NDArray) -> NDArray:
        return distance * np.exp(2j * np.pi * self.rng.random(len(distance)))

    def _strange(self, count: int) -> Population:
        """Any Sersic profile. Half have a second at any angle, and a fifth have a nucleus."""
        rng = self.rng

        def log_uniform(ends: tuple[float, float], width: int) -> NDArray:
            return np.exp(rng.uniform(np.log(ends[0]), np.log(ends[1]), (count, width)))

        second = rng.uniform(0, 0.5, count) * (rng.random(count) < 0.5)
        nucleus = rng.uniform(0, 0.4, count) * (rng.random(count) < 0.2)
        radius = self.stretch * np.sqrt(log_uniform(STRANGE_RADII, 1) * STRANGE_RADII[1])
        radius *= rng.uniform(0.2, 1, (count, 1)) ** 0.5
        return Population(
            magnitude=rng.uniform(*STRANGE_MAGNITUDES, count),
            share=np.stack([1 - second - nucleus, second], 1),
            radius=radius * np.c_[np.ones(count), log_uniform((0.15, 1.5), 1)],
            sersic_index=log_uniform(SERSIC_RANGE, 2),
            axis_ratio=rng.uniform(0.15, 1, (count, 2)),
            angle=rng.uniform(0, np.pi, (count, 2)),
        )


class Kind(NamedTuple):
    members: Callable[[SceneSampler], Members]
    strange: bool = False
    offset: float = 0.5  # the farthest that a pivot lies from its stamp's centre, in pixels
    shear: float = 0.05


STRANGE_KINDS = tuple(
    Kind(each, strange=True)
    for each in (
        SceneSampler.strangers,
        SceneSampler.round_strangers,
        SceneSampler.clumpy_strangers,
        SceneSampler.paired_strangers,
    )
)
LONE, NEIGHBOURED = Kind(SceneSampler.lone), Kind(SceneSampler.neighboured)
OFF_CENTRE = Kind(SceneSampler.lone, offset=3.0, shear=REFERENCE_SHEAR)
"""The bias from an offset does not grow with the shear."""
GROUPS, PATCHES = Kind(SceneSampler.groups), Kind(SceneSampler.patches)
KNOTTED_KINDS = (Kind(SceneSampler.knotted_strangers, strange=True), Kind(SceneSampler.knotted))
"""They lower the bias of stamps on rings. On fields, they raise that on real galaxies."""
FIELD_KINDS = (Kind(SceneSampler.faint), GROUPS, PATCHES, *STRANGE_KINDS)
STAMP_KINDS = (LONE, NEIGHBOURED, OFF_CENTRE, *STRANGE_KINDS, *KNOTTED_KINDS)
