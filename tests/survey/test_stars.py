"""A survey whose images have no PSF, or a wrong one."""

import pytest
import starry
from astropy.io import fits
from support import MOFFAT
from survey_sky import header, survey, write_manifest

import shearscore


def test_each_image_gets_its_own_psf_and_a_doubt_names_its_image(address, capsys):
    for name, psf, centre in (
        ("a", starry.varying, (10.0, 0.0)),
        ("b", starry.constant, (20.0, 0.0)),
    ):
        fits.writeto(f"{name}.fits", starry.sky(psf), header(centre=centre))
    fits.writeto("wrong.fits", starry.picture(MOFFAT.dilate(1.01)))
    write_manifest("a.fits,", "b.fits,stars")
    survey(address, "--strict")
    catalog = shearscore.read_catalog("out")
    assert catalog["is_psf_star"].sum() > 100 and not shearscore.mean_shear(catalog).doubts

    write_manifest("a.fits,", "b.fits,wrong.fits")
    for _ in ("measured", "found to be done"):
        with pytest.raises(SystemExit, match="^3$"):
            survey(address, "--strict")
    (doubt,) = shearscore.mean_shear(shearscore.read_catalog("out")).doubts
    assert "b.fits is off from its" in doubt
