"""What the page of a catalogue shows of the PSF and the defects."""

from pathlib import Path

import numpy as np
import pytest
import starry
from astropy.io import fits
from survey_sky import header

from shearscore.cli import main
from shearscore.report.catalog import stars


def test_the_correlations_are_treecorrs():
    treecorr = pytest.importorskip("treecorr")
    rng = np.random.default_rng(0)
    points, a, b = rng.normal(size=(3, 300)) + 1j * rng.normal(size=(3, 300))
    weight, pairs = rng.uniform(0.5, 1, 300), stars._Pairs(points, points)
    step = np.sqrt(pairs.radii[1] / pairs.radii[0])
    peer = treecorr.GGCorrelation(
        min_sep=pairs.radii[0] / step, max_sep=pairs.radii[-1] * step, nbins=stars.RINGS, brute=True
    )
    peer.process(
        *(
            treecorr.Catalog(x=points.real, y=points.imag, g1=z.real, g2=z.imag, w=weight)
            for z in (a, b)
        )
    )
    found = pairs.correlate(weight * a, weight, weight * b, weight)
    np.testing.assert_allclose(found.value, peer.xip, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:constrained_layout")
def test_the_page_has_the_stars_and_the_defects(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = starry.sky(starry.varying)
    image[:, 125] += 10
    fits.writeto("image.fits", image, header())
    main(["detect", "image.fits", "-o", "catalog.fits", "--estimator=fpfs-field"])
    main(["report", "catalog.fits", "--image=image.fits", "-o", "page.html"])
    page = " ".join(Path("page.html").read_text().split())
    assert "The residuals imply m = " in page and "600 in bad columns or rows" in page
