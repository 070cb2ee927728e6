"""Which correction for a PSF that depends on colour a detection gets: given, fitted, or none."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError, check_range, listed, note
from shearscore.observations.inspection import Inspection
from shearscore.psf.check import PsfCheck
from shearscore.psf.colour import LEAST_STARS, SIGNIFICANT, ColourTerm, StarColours
from shearscore.psf.pictures import sample_pictures
from shearscore.psf.residuals import unit_of

MAX_SLOPE = 0.1
"""For a magnitude. The correction is of first order."""
HEAVIEST = 4
"""By default, a colour is looked for among this many bands."""
OFF = "none"


class ChosenColour(NamedTuple):
    term: ColourTerm | None
    checks: list[PsfCheck | None]  # of what the term leaves
    meta: dict[str, Any]


@dataclass(frozen=True)
class ColourRequest:
    """The three arguments of ``detect`` whose names start with ``psf_colour``."""

    colour: str | None = None
    slope: Any = None
    reference: float | None = None

    def pairs(self, names: Sequence[str]) -> list[tuple[int, int]]:
        """The numbers of the two bands of each colour that may serve. It checks the request."""
        if self.reference is not None:
            check_range("psf_colour_reference", self.reference, -10, 10)
            if self.slope is None:
                raise InputError(
                    "a reference colour is given without a slope; add that, or drop it"
                )
        if self.colour in (None, False, OFF):
            if self.slope is not None:
                raise InputError(
                    "the PSF's slope is given, and not the colour that it is for; add --psf-colour "
                    "(psf_colour=), such as r-i"
                )
            every = itertools.combinations(range(len(names)), 2)
            return list(every) if self.colour is None else []
        self._slope()
        for blue, red in itertools.permutations(range(len(names)), 2):
            if f"{names[blue]}-{names[red]}" == str(self.colour).replace(" ", ""):
                return [(blue, red)]
        have = f"are {listed(names)}" if len(names) > 1 else "are only one"
        raise InputError(
            f"psf_colour is {self.colour!r}, and the bands {have}; name two of them, as in r-i"
        )

    def choose(
        self, names: Sequence[str], bands: Sequence[Inspection], weights: Sequence[float]
    ) -> ChosenColour:
        checks = [each.check for each in bands]
        residuals = [each.residuals if each else None for each in checks]
        pairs, heavy = self.pairs(names), np.argsort(weights)[-HEAVIEST:]
        with_stars = [
            StarColours(residuals, weights, *pair)
            for pair in pairs
            if all(residuals[i] and (self.colour or i in heavy) for i in pair)
        ]
        with_stars = [each for each in with_stars if each.count >= LEAST_STARS]
        if not with_stars and not (self.colour and pairs):
            return ChosenColour(None, checks, {})
        unit = np.dot(weights, [_unit(each) for each in bands])
        if (slope := self._slope()) is not None:
            stars = with_stars[0] if with_stars else None
            term, how = ColourTerm(*pairs[0], self._reference(stars), -unit * slope), "as given"
        elif with_stars:
            fits = [(each, *each.fitted()) for each in with_stars]
            stars, term, error = max(fits, key=lambda each: _pull(*each[1:]))
            if not self.colour and _pull(term, error) < SIGNIFICANT:
                return ChosenColour(None, checks, {})
            # A part of the slope that the stars do not show would only add their noise.
            shown = (np.abs(term.slope) > 3 * error) | [True, False, False]
            term = term._replace(slope=term.slope * shown)
            how = f"as {stars.count} stars show to {error[0] / unit[0]:.2%}"
        else:
            raise InputError(
                f"fewer than {LEAST_STARS} stars have the colour {self.colour}, so the PSF's slope "
                "cannot be fitted; give --psf-colour-slope (psf_colour_slope=)"
            )
        if stars:
            checks = [
                PsfCheck.of(band.observation.name, left, band.observation.psf) if left else None
                for band, left in zip(bands, stars.without(term), strict=True)
            ]
        colour, size = f"{names[term.blue]}-{names[term.red]}", float(-term.slope[0] / unit[0])
        note(
            f"the PSF's size changes by {size:+.2%} for each magnitude of {colour} from "
            f"{term.reference:.2f}, {how}, and each row is corrected for its own colour"
        )
        figures = {
            "psf_colour_slope": round(size, 6),
            "psf_colour_reference": round(term.reference, 4),
        }
        return ChosenColour(term, checks, {"psf_colour": colour, **figures})

    def _slope(self) -> NDArray | None:
        """Of the true PSF's size, g1 and g2."""
        if self.slope is None:
            return None
        if len(values := np.ravel(self.slope).tolist()) not in (1, 3):
            raise InputError(
                f"psf_colour_slope is {self.slope!r}; give that of the size, or of the size, "
                "g1 and g2"
            )
        values = [check_range("psf_colour_slope", each, -MAX_SLOPE, MAX_SLOPE) for each in values]
        return np.pad(values, (0, 3 - len(values)))

    def _reference(self, stars: StarColours | None) -> float:
        if self.reference is not None:
            return self.reference
        if stars is None:
            raise InputError(
                "there are too few stars to show for which colour the PSF holds; give "
                "--psf-colour-reference (psf_colour_reference=)"
            )
        return stars.mean


def _pull(term: ColourTerm, error: NDArray) -> float:
    return float(np.nan_to_num(np.abs(term.slope) / error, posinf=math.inf).max())


def _unit(band: Inspection) -> NDArray:
    if band.check:
        return band.check.residuals.unit
    image = band.observation
    return unit_of(sample_pictures(image.psf, image.shape, 7)[0], image.pixel_scale)
