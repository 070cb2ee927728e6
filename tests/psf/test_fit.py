"""``fit_psf``, against the PSF that GalSim drew."""

import galsim
import numpy as np
import pytest
import starry
from astropy.table import Table
from field_images import distances, field_image, noisy
from starry import GALAXIES, STAR_FLUXES, STARS, constant, doubts_of, model_errors, observed, sky
from support import MOFFAT

import shearscore


def fit(image, **options):
    return shearscore.fit_psf(observed(image, **options))


def used(psf):
    return psf.stars[psf.stars["weight"] > 0.5]


def kolmogorov(x, y):
    return galsim.Kolmogorov(fwhm=0.7).shear(g1=-0.03)


@pytest.mark.parametrize("true", [constant, starry.varying, kolmogorov])
def test_the_model_is_the_true_psf_at_the_galaxies(true):
    psf, doubts = doubts_of(fit, sky(true))
    errors = model_errors(psf, true, GALAXIES[::3])
    assert abs(errors.mean(0)).max() < 5e-4 and errors.std(0).max() < 8e-4
    assert abs(errors[:, 0].mean()) < 1e-4 + 3 * psf.size_error < 2e-3
    assert not doubts and not psf.terms.steps
    assert len(used(psf)) > 0.9 * len(STARS) and distances(used(psf), STARS).min(1).max() < 0.1


def test_cells_are_wide_only_where_the_model_is_steady():
    assert fit(sky()).steady_side() > 450
    # Its size changes by 2e-4 a pixel, which is an rms of 1e-3 over 17 pixels.
    assert 10 < fit(sky(starry.varying)).steady_side() < 20


def test_a_step_is_followed_and_ends_a_cell():
    psf = fit(sky(starry.stepped))
    assert abs(model_errors(psf, starry.stepped, GALAXIES)).max() < 3e-3
    (seam,) = psf.seams(1)
    assert 204 < seam < 246 and not psf.seams(0)


def test_the_model_is_that_of_a_faint_star_where_bright_ones_are_fatter():
    fatter = np.zeros((starry.SIDE,) * 2, np.float32)
    for place, flux in zip(STARS, STAR_FLUXES, strict=True):
        own = MOFFAT.dilate(1 + 0.01 * flux / STAR_FLUXES.max())
        fatter += field_image(
            fatter.shape, [place], [galsim.DeltaFunction(flux=flux)], lambda x, y, own=own: own
        )
    psf = fit(noisy(starry.galaxies() + fatter))
    assert abs(model_errors(psf, constant, GALAXIES[::6])[:, 0].mean()) < 5e-4


def test_binaries_small_galaxies_and_saturated_stars_are_left_out():
    def profile(i):
        point = galsim.DeltaFunction()
        odd = point + 0.5 * point.shift(0.25, 0.1), galsim.Exponential(half_light_radius=0.08)
        return odd[i % 2] if i % 5 == 0 else point

    fluxes = np.where(np.arange(len(STARS)) % 20 == 1, 1e6, STAR_FLUXES)
    image = noisy(starry.galaxies() + starry.stars(fluxes=fluxes, profile=profile))
    psf = fit(image.clip(max=5000))
    assert distances(used(psf), [*STARS[::5], *STARS[1::20]]).min() > 10 and len(used(psf)) > 40
    assert abs(model_errors(psf, constant, GALAXIES[::6]).mean(0)).max() < 6e-4


@pytest.mark.parametrize("as_table", [False, True])
def test_a_list_of_stars_replaces_the_search(as_table):
    listed = STARS[::3].round()
    psf = fit(sky(), stars=Table(listed, names=["x", "y"]) if as_table else listed)
    assert len(used(psf)) >= len(listed) - 1 and distances(psf.stars, listed).min(1).max() < 1


def test_the_fit_turns_and_mirrors_with_the_image():
    image = sky(starry.varying)
    psf, mirrored = fit(image), fit(image.T.copy())
    np.testing.assert_allclose(mirrored(430, 120).T, psf(120, 430), atol=3e-4 * psf(0, 0).max())


def test_too_few_stars_are_refused_or_doubted():
    with pytest.raises(ValueError, match=r"too few stars to fit one.*give --psf"):
        fit(noisy(starry.galaxies()))
    with pytest.raises(ValueError, match="of the 2 listed stars, fewer than 3"):
        fit(sky(), stars=STARS[:2])
    _, (doubt,) = doubts_of(fit, noisy(starry.galaxies() + starry.stars(count=7)))
    assert "rests on 7 stars, which leave m unsure by at least 0.0" in doubt


def test_the_users_observation_keeps_its_psf():
    wrong = starry.picture(MOFFAT.dilate(1.1))
    observation = observed(sky(), wrong)
    assert abs(model_errors(shearscore.fit_psf(observation), constant, GALAXIES[:1])).max() < 2e-3
    np.testing.assert_array_equal(observation.psf.at(0, 0), observed(sky(), wrong).psf.at(0, 0))


def test_each_band_gets_its_own():
    bands = [observed(sky(), band="r"), observed(sky(kolmogorov), band="i")]
    true = [
        observed(sky(), starry.picture(), band="r"),
        observed(sky(kolmogorov), starry.picture(kolmogorov(0, 0)), band="i"),
    ]
    ours, theirs = (shearscore.mean_shear(starry.PRESET.detect(b, seed=0)) for b in (bands, true))
    np.testing.assert_allclose(ours.g, theirs.g, atol=1e-3)
