import galsim
import numpy as np
import pytest
from support import DATA, draw, results, train

from shearscore.simulate.pictured import clumpy, read_hst
from shearscore.simulate.placement import StampPlacement
from shearscore.simulate.render import render

HST = DATA / "hst/real_galaxy_catalog_26_extension_example.fits"
needs_hst = pytest.mark.skipif(not HST.is_file(), reason=f"{HST.name} is not in {HST.parent}")


def test_knots_keep_the_flux_and_are_the_same_in_each_drawing(population, survey):
    few, placement = population.take(np.arange(3)), StampPlacement(0, (0, 0))
    smooth, first, second = (
        render(each, 1, survey, placement)[0] for each in (few, *[clumpy(few, 0.5, 3)] * 2)
    )
    np.testing.assert_array_equal(first, second)
    assert first.sum() == pytest.approx(smooth.sum(), rel=0.02)
    assert np.abs(first - smooth).max() > 0.01 * smooth.max()


@needs_hst
def test_an_hst_galaxy_is_galsims_at_its_catalogue_magnitude(survey):
    catalog = galsim.RealGalaxyCatalog(HST.name, dir=str(HST.parent))
    row = np.flatnonzero(catalog.mag < 24.5)[2]
    galaxy = galsim.RealGalaxy(catalog, index=row, flux=10 ** (0.4 * (30 - catalog.mag[row])))
    found = render(read_hst(HST, 24.5), 2, survey, StampPlacement(0, (0, 0)), [(0.1, 0)])[0]
    np.testing.assert_allclose(found, draw(galaxy.shear(g1=0.1)), atol=1e-3 * found.max())


@pytest.mark.slow
@needs_hst
def test_hst_is_a_population_like_the_others(tmp_path):
    small = ("direct.n_galaxies=16", "evaluate.n_galaxies=16", "validation.n_galaxies=2")
    hst = ("population=hst", f"population.path={HST}", "experiment=[score,debug]")
    with pytest.raises(ValueError, match="renderer"):
        train(tmp_path, *hst)
    result = results(train(tmp_path, *hst, *small, "renderer=galsim"))["fpfs"]
    assert abs(result["m1_nonlinear"]) < 5e-3 and 0.1 < result["shape_noise"] < 0.6


def test_what_is_not_a_catalogue_of_images_is_named(tmp_path):
    (path := tmp_path / "notes.fits").write_text("notes")
    with pytest.raises(ValueError, match="notes.fits cannot be read as a catalogue of real"):
        read_hst(path, 24.5)
