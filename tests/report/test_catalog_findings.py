"""The null tests pass sound catalogues and fail faulty ones, and the signs are GalSim's."""

import galsim
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from catalogs import ellipses, gaussian_marginal, mobius_table, sheared

from shearscore.catalog import chunks
from shearscore.catalog.chunks import Catalog
from shearscore.catalog.layout import Layout
from shearscore.report.catalog.findings import Request, examine
from shearscore.report.catalog.plane import MapPlane
from shearscore.report.catalog.source import ReportedCatalog

SIDE = 12.0  # arcmin
HALO = galsim.NFWHalo(5e14, 4, 0.3)


def findings(table, flip_g2=False, **request):
    catalog = Catalog.of(table)
    plane = MapPlane.find(catalog, None, None, flip_g2)
    return examine(ReportedCatalog(catalog, Layout.find(table), None, plane), Request(**request))


def not_passed(found):
    verdicts = {each.title: found.verdict(each) for each in found.outcomes}
    return {title: each for title, each in verdicts.items() if each not in ("passed", "untested")}


def sound(count, seed=0, g=0.02):
    """Its snr responds to shear, and its PSF varies from row to row."""
    table, rng = gaussian_marginal(count, g, seed)[0], np.random.default_rng(seed + 1000)
    table.rename_columns(["flux", "dflux_dg1", "dflux_dg2"], ["snr", "dsnr_dg1", "dsnr_dg2"])
    table["x"], table["y"] = rng.uniform(0, SIDE * 300, (2, count))
    table["psf_e1"], table["psf_e2"] = rng.normal(0, 0.02, (2, count))
    table["psf_fwhm"] = 0.7 + 1e-5 * table["x"]
    table.meta["pixel_scale"] = 0.2
    return table


def cluster(count, centre, turn=1, noise=0.05, offset=0):
    """GalSim's halo on the sphere. Its axes are west and north, as those of the shapes are."""
    rng = np.random.default_rng(1)
    west, north = rng.uniform(-30 * SIDE, 30 * SIDE, (2, count)) + offset
    west, north = (each[np.hypot(west, north) > 25] for each in (west, north))
    middle = galsim.CelestialCoord(*(each * galsim.degrees for each in centre))
    ra, dec = middle.deproject_rad(*np.radians([west, north]) / 3600)
    # At each galaxy, the shear is tangential to the great circle from the centre.
    there = SkyCoord(ra, dec, unit="rad")
    towards = there.position_angle(SkyCoord(*centre, unit="deg")) + 90 * units.deg
    tangential = -HALO.getShear((np.hypot(west, north), 0 * west), 1.0, reduced=False)[0]
    scatter = noise * rng.normal(size=(len(ra), 2)) @ [1, 1j]
    e = -turn * tangential * np.exp(2j * towards.rad) + scatter
    table = mobius_table(0 * e)
    table["e1"], table["e2"], table["ra"], table["dec"] = e.real, e.imag, *np.degrees([ra, dec])
    table.meta["frame"] = "sky"
    return table


def test_a_sound_catalogue_passes_in_any_chunks(monkeypatch):
    table, request = sound(3000), {"centre": (1000, 2000), "expected": (0.02, 0)}
    whole = findings(table, **request)
    assert whole.n_tests == 9 and not not_passed(whole)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 1600)
    p = [[each.p or 0 for each in found.outcomes] for found in (whole, findings(table, **request))]
    np.testing.assert_allclose(*p, rtol=1e-6)


@pytest.mark.slow
def test_the_chances_of_sound_catalogues_are_not_too_small():
    found = (findings(sound(600, seed), centre=(1000, 2000)) for seed in range(25))
    p = np.array([each.p for one in found for each in one.outcomes if each.p is not None])
    assert len(p) == 200 and np.mean(p < 0.05) < 0.075 and np.mean(p < 0.5) > 0.1


@pytest.mark.parametrize(
    ("title", "fault"),
    [
        ("Shear against PSF e1", lambda t: 6 * t["psf_e1"]),
        ("Shear against snr", lambda t: 0.25 * (t["snr"] < 0.6)),
        ("Shear against position, y", lambda t: 1e-4 * t["y"]),
        ("Mean shear against (0.02, 0)", lambda t: 0.15),
    ],
)
def test_a_fault_fails_its_own_test(title, fault):
    table = sound(6000)
    table["e1"] += table["de1_dg1"] * fault(table)
    found = findings(table, expected=(0.02, 0) if "Mean" in title else None)
    assert not_passed(found) == {title: "failed"}
    if "PSF" in title:
        leak = found.trends[0]
        assert abs(leak.slope[0] - 6) < 3 * leak.slope_errors[0] < 3


def test_bins_of_snr_hold_the_response_of_their_edges():
    table = sound(60_000, g=0.1)
    table.remove_columns(["x", "y", "psf_e1", "psf_e2", "psf_fwhm"])
    (trend,) = findings(table).trends
    assert np.all(abs(trend.g[:, 0] - 0.1) < 3 * trend.errors[:, 0]) and trend.errors.max() < 0.025
    table["dsnr_dg1"] = table["dsnr_dg2"] = 0.0
    assert not_passed(findings(table)) == {"Shear against snr": "failed"}


@pytest.mark.parametrize("centre", [(0.01, -30.0), (200.0, 89.97)])
def test_a_halo_gives_its_tangential_shear_and_a_peak_of_e(centre):
    """Across a right ascension of 0, and around the pole, where north turns within the field."""
    found = findings(cluster(8000, centre, offset=60), centre=centre)
    profile, maps = found.profile, found.maps
    expected = -HALO.getShear((60 * profile.radii, 0 * profile.radii), 1.0, reduced=False)[0]
    assert np.all(abs(profile.g[:, 0] - expected) < 3.5 * profile.errors[:, 0] + 0.04 * expected)
    assert not not_passed(found)
    e, b = maps.convergence.real, maps.convergence.imag
    row, column = np.unravel_index(np.nanargmax(e), e.shape)
    left, right, low, high = maps.extent
    peak = left + (right - left) * column / e.shape[1] + 1j * (low + (high - low) * row / len(e))
    assert abs(peak - found.centre_point) < 0.3 and np.nanmax(e) > 5 * np.nanmax(abs(b))
    assert abs(found.centre_point) == pytest.approx(np.sqrt(2), abs=0.15)


def test_a_strong_shear_is_right_for_an_estimator_that_saturates():
    rng = np.random.default_rng(0)
    places = rng.uniform(10, 20, 4000) * np.exp(2j * np.pi * rng.random(4000))
    intrinsic = np.repeat(ellipses(1000, rng), 4) * np.tile([1, 1j, -1, -1j], 1000)
    turn = np.exp(2j * np.angle(places))

    def shape(extra):
        e = sheared(sheared(intrinsic, -0.3) * turn, extra)
        return e / (1 + 3 * abs(e) ** 2)

    table, e = mobius_table(shape(0)), shape(0)
    for j, step in ((1, 1e-5), (2, 1e-5j)):
        slope = (shape(step) - e) / 1e-5
        table[f"de1_dg{j}"], table[f"de2_dg{j}"] = slope.real, slope.imag
    table["x"], table["y"] = places.real, places.imag
    profile = findings(table, centre=(0, 0), radii=(10, 20)).profile
    assert profile.g[:, 0].mean() == pytest.approx(0.3, abs=0.003)
    assert profile.linear.mean() > 0.4  # the shapes over their own response
    assert 0.4 < np.std(profile.g[:, 0]) / profile.errors[:, 0].mean() < 1.8


def test_without_its_centre_a_halo_turns_nothing_red():
    assert set(not_passed(findings(cluster(4000, (150, 0), offset=150))).values()) == {"unsettled"}


def test_a_halo_turned_by_45_degrees_is_all_b_and_has_treecorrs_cross_shear():
    table = cluster(4000, (150, 40), turn=1j)
    found = findings(table, centre=(150, 40), radii=(0.5, 5))
    assert (
        not_passed(found)["B mode"] == not_passed(found)["Cross shear about the centre"] == "failed"
    )
    assert np.nanmax(found.maps.convergence.imag) > 4 * np.nanmax(abs(found.maps.convergence.real))
    treecorr = pytest.importorskip("treecorr")
    degrees = {"ra_units": "deg", "dec_units": "deg"}
    ng = treecorr.NGCorrelation(min_sep=0.5, max_sep=5, nbins=8, sep_units="arcmin", brute=True)
    shapes = treecorr.Catalog(
        ra=table["ra"], dec=table["dec"], g1=table["e1"], g2=table["e2"], **degrees
    )
    ng.process(treecorr.Catalog(ra=[150], dec=[40], **degrees), shapes, num_threads=1)
    np.testing.assert_allclose(found.profile.g, np.transpose([ng.xi, ng.xi_im]), atol=1e-5)


def test_shapes_whose_first_axis_points_east():
    table = cluster(3000, (150, 0))
    right = findings(table, centre=(150, 0))
    table["e2"] *= -1
    flipped = findings(table, flip_g2=True, centre=(150, 0))
    np.testing.assert_allclose(flipped.profile.g[:, 0], right.profile.g[:, 0], atol=1e-12)
    assert not not_passed(flipped)


def test_cosmic_shear_on_a_deep_survey_with_a_hole_turns_nothing_red():
    spectrum = galsim.PowerSpectrum(lambda k: 4e-6 * k**-1.2 * np.exp(-((k * 60) ** 2)))
    spectrum.buildGrid(grid_spacing=30, ngrid=140, rng=galsim.BaseDeviate(1), variance=2 * 0.008**2)
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1800, 1800, (2, 60_000))
    x, y = (each[np.hypot(x - 500, y) > 300] for each in (x, y))
    g1, g2 = spectrum.getShear((x, y), reduced=False) + rng.normal(0, 0.03, (2, len(x)))
    table = Table(mobius_table(0j * x), meta={"pixel_scale": 1.0})
    table["e1"], table["e2"], table["x"], table["y"] = g1, g2, x, y
    assert "failed" not in not_passed(findings(table)).values()
    table["e1"], table["e2"] = -g2, g1
    assert not_passed(findings(table))["B mode"] == "failed"
