"""The exact shear, on ellipses whose shapes and responses come from finite shears alone."""

import json
import warnings

import numpy as np
import pytest
from astropy.table import Table, vstack
from catalogs import COLUMNS, ellipses, metacalibrated, mobius, pairs, sheared

import shearscore
from shearscore import mean_shear
from shearscore.cli import main
from shearscore.errors import DoubtWarning

pytestmark = pytest.mark.filterwarnings("ignore::shearscore.errors.InputWarning")


def bent(e):
    """An estimator that turns with the sky, and is far from linear."""
    return e / (1 + 6 * abs(e) ** 2)


def catalogue(e, g, estimator=bent):
    """``size`` is |e|, so that a cut on it responds strongly."""
    e, h = sheared(e, g), 1e-5
    columns = {"e1": estimator(e).real, "e2": estimator(e).imag, "size": abs(e)}
    for j, step in enumerate((h, 1j * h), 1):
        up, down = sheared(e, step), sheared(e, -step)
        slope = (estimator(up) - estimator(down)) / (2 * h)
        columns |= {f"de1_dg{j}": slope.real, f"de2_dg{j}": slope.imag}
        columns[f"dsize_dg{j}"] = (abs(up) - abs(down)) / (2 * h)
    return Table(columns)


def rings(count=60, turns=32):
    turned = np.exp(2j * np.pi * np.arange(turns) / turns)
    return np.outer(ellipses(count, np.random.default_rng(0)), turned).ravel()


@pytest.mark.parametrize("g", [0.02, 0.1j, -0.2 + 0.1j, 0.3 * np.exp(2j), 0.6])
def test_it_is_right_at_any_shear_and_in_any_direction(g):
    shear = mean_shear(catalogue(rings(turns=128), g), exact=True)
    np.testing.assert_allclose(shear.g, pairs(np.array(g + 0j)), atol=1e-6)
    assert not shear.doubts


def test_it_is_right_under_a_weight_that_responds():
    table, weight = catalogue(rings(), 0.25), lambda c: np.exp(-8 * c["size"] ** 2)
    assert mean_shear(table, select=weight, exact=True).g[0] == pytest.approx(0.25, rel=5e-4)
    assert mean_shear(table, select=weight).g[0] > 0.3


def test_it_takes_metacalibrations_catalogue():
    table = metacalibrated(5000, 0.15j)
    table.remove_columns([name for name in table.colnames if name.startswith("flags")])
    assert mean_shear(table, exact=True).g[1] == pytest.approx(0.15, rel=2e-3)
    assert mean_shear(table).g[1] > 0.155


def test_the_errors_match_the_scatter_between_samples():
    rng, g = np.random.default_rng(1), 0.3 * np.exp(0.7j)
    found = [mean_shear(catalogue(ellipses(400, rng), g), exact=True) for _ in range(300)]
    stated = np.mean([each.cov for each in found], 0)
    scatter = np.cov([each.g for each in found], rowvar=False)
    np.testing.assert_allclose(scatter, stated, atol=0.2 * stated.trace() / 2)
    assert not any(each.doubts for each in found)


@pytest.mark.parametrize(("g", "doubted"), [(0.0, False), (0.02, False), (0.1, True)])
def test_the_plain_ratio_is_doubted_where_its_bias_matters(g, doubted):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        shear = mean_shear(catalogue(rings(300), g))
    assert bool(shear.doubts) == doubted == any(w.category is DoubtWarning for w in raised)
    if doubted:
        stated = float(shear.doubts[0].split("m = ")[1].split(";")[0])
        assert "--exact" in shear.doubts[0]
        assert stated == pytest.approx(shear.g[0] / g - 1, rel=0.1)


@pytest.mark.parametrize(("name", "asks"), [("lsst-field", False), ("lsst-field-dense", True)])
def test_a_large_cubic_term_asks_for_the_exact_shear_at_any_shear(name, asks):
    table = catalogue(rings(), 0.0)
    table.meta = {"estimator": name, "symmetry": "rotation"}
    table.meta["usual_cubic"] = shearscore.load(name).cubic
    with warnings.catch_warnings(record=True, action="always") as raised:
        mean_shear(table, exact=True)
        assert not raised
        assert not mean_shear(table).doubts
    assert any("use --exact" in str(each.message) for each in raised) == asks


def test_a_shear_that_may_be_chance_raises_no_doubt():
    assert not any(mean_shear(mobius(12, seed=seed)).doubts for seed in range(40))


@pytest.mark.parametrize("g", [0.02, 0.2 * np.exp(0.25j * np.pi)])
def test_an_anisotropic_response_is_doubted(g):
    table = catalogue(rings(300), g, lambda e: bent(e) + 0.05 * bent(e).conj())
    assert "prefer a direction" in mean_shear(table, exact=True).doubts[0]


def test_a_ring_of_two_turns_is_doubted():
    table = catalogue(np.tile([0.3, -0.3], 50) + 0j, 0.0)
    table = vstack([table] * 30)
    assert "prefer a direction" in mean_shear(table, exact=True).doubts[0]


def test_what_it_cannot_serve_is_refused():
    table = catalogue(rings(), 0.1)
    with pytest.raises(ValueError, match="none to undo"):
        mean_shear(table, exact=True, cubic=2)
    with pytest.raises(ValueError, match="lacks the responses de1_dg2"):
        mean_shear(table["e1", "e2", "de1_dg1", "de2_dg2"], exact=True)
    with pytest.raises(ValueError, match="no shear gives 0.5"):
        mean_shear(Table(rows=[(0.6, 0, 1, 0, 0, 1)] * 3, names=COLUMNS), exact=True)
    table.meta["SYMMETRY"] = "square"
    with pytest.raises(ValueError, match="symmetry of a square"):
        mean_shear(table, exact=True)
    assert "use --cubic" in mean_shear(table).doubts[0]


def test_only_a_catalogue_that_states_no_symmetry_gets_a_note():
    table = catalogue(rings(), 0.1)
    with pytest.warns(UserWarning, match="does not state"):
        mean_shear(table, exact=True)
    table.meta["symmetry"] = shearscore.load("fpfs").network.symmetry
    with warnings.catch_warnings(action="error"):
        mean_shear(table, exact=True)


def test_the_command_gives_each_bin_its_exact_shear(tmp_path, capsys):
    parts = [catalogue(rings(), g) for g in (0.1, 0.3j)]
    for number, part in enumerate(parts):
        part["z"] = number + 0.5
    vstack(parts).write(path := str(tmp_path / "two.fits"))
    main(["shear", path, "--exact", "--json", "--bins", "z", "0", "1", "2"])
    bins = json.loads(capsys.readouterr().out)["bins"]
    assert [bins[0]["g1"], bins[1]["g2"]] == pytest.approx([0.1, 0.3], rel=1e-4)
    with pytest.raises(SystemExit, match="3"):
        main(["shear", path, "--strict"])


@pytest.mark.filterwarnings("ignore:Keyword name")
@pytest.mark.parametrize("options", ["", "--exact --flip-g2", "--exact --where size<0.45"])
def test_treecorr_gives_the_exact_profile(tmp_path, options):
    """With --exact, a part of a ring is enough."""
    treecorr = pytest.importorskip("treecorr")
    e, g = rings(200, 64), 0.3
    places = np.exp(
        1j * np.array([0.1, 0.5, 2.0] if options else [0, 2 * np.pi / 3, 4 * np.pi / 3])
    )
    table = catalogue(np.tile(e, 3), np.repeat(-g * places**2, len(e)))
    table["x"], table["y"] = pairs(places.repeat(len(e))).T
    table["y"] *= -1 if "--flip-g2" in options else 1
    table.write(tmp_path / "in.fits")
    main(
        [
            "export",
            str(tmp_path / "in.fits"),
            "-o",
            out := str(tmp_path / "out.fits"),
            *options.split(),
        ]
    )
    names = ("x", "y", "g1", "g2", "w", "k", "q1", "q2")
    sources = treecorr.Catalog(out, **{f"{name}_col": name for name in names})
    kinds = (treecorr.NGCorrelation, treecorr.NKCorrelation, treecorr.NQCorrelation)
    ng, nk, nq = (kind(min_sep=0.5, max_sep=2, nbins=1, brute=True) for kind in kinds)
    for each in (ng, nk, nq):
        each.process(treecorr.Catalog(x=[0], y=[0]), sources)
    assert ng.xi[0] / (nk.xi[0] - nq.xi[0]) == pytest.approx(g / (1 + g**2), rel=3e-3)


def test_it_is_right_for_an_estimator_that_turns_each_shape():
    table = catalogue(rings(), 0.2j, lambda e: bent(e) * np.exp(0.3j))
    assert mean_shear(table, exact=True).g == pytest.approx([0, 0.2], abs=1e-5)


@pytest.mark.parametrize("exact", [False, True])
def test_a_selection_by_the_shape_is_doubted(exact):
    table = catalogue(rings(), 0.01)
    (doubt,) = mean_shear(
        table, select=lambda c: np.hypot(c["e1"], c["e2"]) < 0.3, exact=exact
    ).doubts
    assert "depends on the shape, 'e1', 'e2'" in doubt
    assert not mean_shear(table, select=lambda c: np.exp(-c["size"]), exact=exact).doubts


def correlation(field):
    """At 1, 4 and 16 pixels along x."""
    return np.array([np.mean(field * np.roll(field, lag, 1).conj()).real for lag in (1, 4, 16)])


@pytest.mark.parametrize(("floor", "limit"), [(None, 5e-4), (0.03, 2e-3)])
def test_a_correlation_over_that_of_the_response_needs_no_more(floor, limit):
    """The convergence has an rms of 0.02 on pixels of 1 arcmin, and a power that goes as l^-1.4. It
    is Gaussian, or log-normal and never under -``floor``. Each pixel has a ring of galaxies."""
    wave = np.fft.fftfreq(512)[None] + 1j * np.fft.fftfreq(512)[:, None]
    white = np.fft.fft2(np.random.default_rng(0).standard_normal(wave.shape))
    normal = np.fft.ifft2(white * (abs(wave) ** 2 + 0.005**2) ** -0.35).real
    normal, width = normal / normal.std(), np.sqrt(np.log1p((0.02 / (floor or 1)) ** 2))
    kappa = floor * np.expm1(width * normal - width**2 / 2) if floor else 0.02 * normal
    g = np.fft.ifft2(np.fft.fft2(kappa) * np.exp(2j * np.angle(wave)))

    sizes = np.linspace(1e-4, abs(g).max(), 120)
    tables = [catalogue(rings(), size) for size in sizes]
    shape = g * np.interp(abs(g), sizes, [each["e1"].mean() for each in tables] / sizes)
    k = np.interp(
        abs(g), sizes, [np.mean(each["de1_dg1"] + each["de2_dg2"]) / 2 for each in tables]
    )
    assert abs(correlation(shape) / correlation(k) / correlation(g) - 1).max() < limit
    assert abs(correlation(shape) / k[abs(g) < 1e-3].mean() ** 2 / correlation(g) - 1).min() > 5e-4
