"""All that the page shows, from a few passes over a catalogue, in memory that does not grow."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.columns import Names
from shearscore.catalog.doubts import stored_doubts
from shearscore.errors import InputError, note
from shearscore.infer.shear import Shear, shear_in_bins
from shearscore.infer.sums import group_of
from shearscore.report.catalog import trends
from shearscore.report.catalog.binned import AXES, RESPONDING, WHOLE, BinningPass, CatalogFootprint
from shearscore.report.catalog.census import Census
from shearscore.report.catalog.maps import B_MODE, Maps, MapSums
from shearscore.report.catalog.plane import MapPlane
from shearscore.report.catalog.profile import ProfileSums, ShearProfile, default_radii
from shearscore.report.catalog.source import ReportedCatalog
from shearscore.report.catalog.stars import StarFindings
from shearscore.report.catalog.sums import WeightedShapes
from shearscore.report.catalog.trends import Binning, JackknifePatches, Trend
from shearscore.report.catalog.verdicts import FEW, MIN_UNITS, NullTest, Verdict

LABELS = {"psf_e1": "PSF e1", "psf_e2": "PSF e2", "psf_fwhm": "PSF FWHM"}
SUSPECTS = {
    **dict.fromkeys(LABELS, "check the PSF model"),
    **dict.fromkeys(AXES, "check the PSF model's variation, the sky and the WCS"),
    "snr": "check the noise that was stated, and its correlation",
    "size": "check the PSF model's ellipticity",
}
MAX_FLAT = 15 * 60
"""In arcmin from the middle. Further out, the plane is too distorted for E and B."""
NO_POSITIONS = "the catalogue has no positions"


class Request(NamedTuple):
    """What the user adds to a catalogue."""

    centre: Sequence[float] | None = None  # as the plane's places are
    radii: Sequence[float] | None = None  # of the profile, in the plane's unit
    expected: Sequence[float] | None = None  # the true mean shear


@dataclass
class Findings:
    length: int
    flags: Counter[int]
    shear: Shear | str  # or why there is none
    plane: MapPlane | None = None
    outcomes: list[NullTest] = field(default_factory=list)
    trends: list[Trend] = field(default_factory=list)
    middle: NDArray | None = None  # the place from which the maps' axes count
    maps: Maps | None = None
    has_modes: bool = False  # whether the maps' E and B mean anything
    profile: ShearProfile | None = None
    centre_point: complex | None = None  # on the maps
    stars: StarFindings | None = None
    doubts: list[str] = field(default_factory=list)

    @property
    def n_tests(self) -> int:
        return sum(each.p is not None for each in self.outcomes)

    def verdict(self, outcome: NullTest) -> Verdict:
        return outcome.verdict(self.n_tests)


def examine(source: ReportedCatalog, request: Request) -> Findings:
    catalog, layout, select, plane = source
    census = Census.take(source)
    try:
        shear = shear_in_bins(catalog, layout, select, None)[0]
    except InputError as error:  # the census has met any fault of a cell, so too little is left
        return Findings(
            catalog.length, census.flags, str(error), doubts=stored_doubts(catalog.head())
        )
    found, values = (
        Findings(catalog.length, census.flags, shear, doubts=shear.doubts),
        dict(census.values),
    )
    labels = LABELS | {key: key for key in RESPONDING}
    units = int(np.clip(census.n_usable // trends.ROWS_IN_UNIT, 1, trends.MAX_UNITS))
    footprint = lensing = cosmic = None
    b_mode = NullTest(B_MODE, remark=NO_POSITIONS)
    if plane and census.placed.size and np.ptp(census.placed, axis=1).all():
        found.plane, found.middle = plane, plane.middle(census.placed)
        locate = partial(plane.polar, centre=found.middle)
        points = locate(census.places).point
        values |= dict(zip(AXES, (points.real, points.imag), strict=True))
        labels |= {key: f"position, {to}" for key, to in zip(AXES, plane.axes, strict=True)}
        points = points[np.isfinite(points)]
        footprint = CatalogFootprint(
            locate, JackknifePatches(points, units), MapSums(points, census.n_usable)
        )
        cosmic = footprint.patches.cosmic_shear(units) if plane.unit == "arcmin" else None
        b_mode = NullTest(B_MODE, remark=_why_no_modes(plane, points, census.n_usable))
        if request.centre is not None:
            centre = np.array(request.centre)
            found.profile = _profile_sums(source, census, centre, request.radii).profile(shear.g)
            found.centre_point = locate(centre[:, None]).point[0]
            lensing = partial(_lensing, plane, centre, found.profile)
    elif request.centre is not None:
        note("there is no profile, since the usable rows cover no area")

    binnings = {key: _binning(key, values, source, census) for key in labels}
    sums = BinningPass(source, census.columns, units, shear.g, footprint, lensing).run(
        {key: each for key, each in binnings.items() if isinstance(each, Binning)}
    )
    if footprint and census.n_usable >= MIN_UNITS:
        found.maps, found.has_modes = footprint.maps.maps(), not b_mode.remark
        b_mode = footprint.maps.b_mode() if found.has_modes else b_mode
        assert found.middle is not None
        found.stars = StarFindings.of(source, found.middle, shear.g)
    if request.expected is not None:
        found.outcomes.append(trends.mean_outcome(np.array(request.expected), sums[WHOLE], cosmic))
    for key, label in labels.items():
        _add_trend(found, key, label, binnings[key], sums.get(key), cosmic)
    if not footprint:
        found.outcomes.append(NullTest("Shear against position", remark=NO_POSITIONS))
    found.outcomes += [b_mode, *([found.profile.outcome] if found.profile else [])]
    return found


def _why_no_modes(plane: MapPlane, points: NDArray, count: int) -> str:
    """Nothing, if there are E and B modes."""
    if not plane.aligned:
        return "the positions are not in the frame of the shapes"
    if plane.is_sky and np.abs(points).max() > MAX_FLAT:
        return "the survey is too wide for one plane; choose a part with --where"
    return FEW if count < MIN_UNITS else ""


def _binning(
    key: str, values: dict[str, NDArray], source: ReportedCatalog, census: Census
) -> Binning | str:
    """Or why there is none."""
    if key not in values:
        return f"the catalogue has no column {key}"
    name = census.columns.get(key, "the position")
    if key in RESPONDING and not Names(source.catalog.head().colnames).spin0(name).responds:
        return f"{name} has no response, without which its bins would be biased"
    if census.n_usable < MIN_UNITS * trends.ROWS_IN_UNIT:
        return FEW
    return Binning.of(values[key], census.response) or f"{name} does not vary"


def _add_trend(
    found: Findings,
    key: str,
    label: str,
    binning: Binning | str,
    sums: WeightedShapes | None,
    cosmic: NDArray | None,
) -> None:
    if isinstance(binning, str) or sums is None:
        found.outcomes.append(NullTest(f"Shear against {label}", remark=str(binning)))
        return
    abscissa, only_slope = _abscissa(key, binning.centres), key in AXES and not found.profile
    trend = trends.find_trend(key, label, sums, binning.centres, abscissa, cosmic, only_slope)
    if isinstance(trend, NullTest):
        found.outcomes.append(trend)
        return
    has_cluster = found.has_modes and found.maps and found.maps.shows_cluster
    outcome = replace(trend.outcome, remark=SUSPECTS[key])
    if has_cluster and not found.profile and key not in RESPONDING:
        outcome = replace(outcome, p_with_lensing=1.0)
    found.outcomes.append(outcome)
    found.trends.append(replace(trend, outcome=outcome))


def _abscissa(key: str, centres: NDArray) -> NDArray:
    """What a fault's shear would be proportional to in each bin."""
    if key == "size" and (usual := np.median(centres)) > 0:
        # An error in the PSF's ellipticity adds a shear of that error times T_psf / T. The offset
        # keeps that finite for stars, whose size T is 0.
        return 1 / (centres.clip(0) + usual / 4)
    return np.arange(len(centres)) if key in RESPONDING else centres  # snr spans decades


def _profile_sums(
    source: ReportedCatalog, census: Census, centre: NDArray, radii: Sequence[float] | None
) -> ProfileSums:
    plane = source.plane
    assert plane is not None
    distances = plane.polar(census.placed, centre).distance
    if distances.min() > np.ptp(distances):
        note(f"the nearest row is {distances.min():.3g} {plane.unit} from the centre; check it")
    sums = ProfileSums(*(radii or default_radii(distances)))
    for part in source.parts():
        polar = plane.polar(part.places[:, part.usable.where], centre)
        sums.add(WeightedShapes.of(part.usable), polar, group_of(part.usable, trends.MAX_UNITS))
    return sums


def _lensing(plane: MapPlane, centre: NDArray, profile: ShearProfile, places: NDArray) -> NDArray:
    return profile.shear_at(plane.polar(places, centre))
