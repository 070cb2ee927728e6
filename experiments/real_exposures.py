"""Four real VISTA exposures, each with the PSF of its own stars, and two real Euclid cut-outs.

The two halves of the exposures show the same galaxies in independent noise. So their shapes must
differ by just what their noise gives, which fresh noise of the same spectrum shows.

    python experiments/real_exposures.py FOLDER_WITH_VISTA_AND_SPACE OUTPUT_FOLDER
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray
from provenance import write_result

import shearscore
from shearscore.catalog.columns import SIDES
from shearscore.catalog.doubts import stored_doubts
from shearscore.conventions import Flag
from shearscore.errors import unremarked
from shearscore.evaluate.jackknife import totals, with_error
from shearscore.evaluate.sums import NoiseSums, noise_figures
from shearscore.noise.correction import NoiseCorrection

FRAMES, EUCLID = (1, 2, 3, 4), ("euclid_q1", "euclid_group")
SAME_GALAXY, LEAST_SNR = 0.5, 20.0
"""In arcsec; and for a galaxy whose shape is linear in its noise."""
STRIPS = 16


def rows_of(catalog: Table) -> Table:
    return catalog[(catalog["flags"] == 0) & ~catalog["is_star"]]


def shapes(rows: Table, side: str = "") -> NDArray:
    return np.column_stack([rows["e1" + side], rows["e2" + side]])


def n_eff(catalog: Table) -> NDArray:
    """Its jackknife samples, over strips of declination that every frame shares."""
    rows, area = rows_of(catalog), catalog.meta["area"] / STRIPS
    strip = (rows["dec"] * 3600 // 20).astype(int) % STRIPS
    response, squares = (rows["de1_dg1"] + rows["de2_dg2"]) / 2, np.square(shapes(rows)).mean(1)
    sums = [
        NoiseSums(0, 0, response[strip == i].sum(), squares[strip == i].sum(), area)
        for i in range(STRIPS)
    ]
    return noise_figures(sums)["n_eff"]


def matched(first: Table, second: Table) -> tuple[Table, Table]:
    """The rows of the brighter galaxies that both have."""
    first, second = map(rows_of, (first, second))
    ours, theirs = (SkyCoord(each["ra"], each["dec"], unit="deg") for each in (first, second))
    row, apart, _ = ours.match_to_catalog_sky(theirs)
    kept = (apart.arcsec < SAME_GALAXY) & (first["snr"] + second["snr"][row] > 2 * LEAST_SNR)
    return first[kept], second[row[kept]]


def shear_difference(*halves: Table) -> dict[str, Any]:
    first, second = matched(*halves)
    response = sum(each["de1_dg1"] + each["de2_dg2"] for each in (first, second)) / 4
    g1, g2, response = totals(np.column_stack([shapes(first) - shapes(second), response])).T
    return {"galaxies": len(first), **rounded({"g1": g1 / response, "g2": g2 / response})}


def scatter(*halves: Sequence[shearscore.Observation]) -> dict[str, float]:
    """The rms of the shapes' differences, over that which their noise gives. With eps = 1, a row's
    two sides lie a whole draw of the noise to either side of it."""
    estimator = shearscore.load("lsst-field")
    estimator.correction = NoiseCorrection(eps=1.0, both_sides=True)
    both = matched(*(estimator.detect(each, seed=seed) for seed, each in enumerate(halves)))
    drawn = [np.subtract(*(shapes(each, side) for side in SIDES)) / 2 for each in both]
    squares = np.square(np.subtract(*map(shapes, both))).sum(1), np.square(drawn).sum((0, 2))
    found, expected = totals(np.column_stack(squares)).T
    return rounded({"scatter": np.sqrt(found / expected)})


def rounded(figures: dict[str, NDArray]) -> dict[str, float]:
    pairs = {name: with_error(each) for name, each in figures.items()}
    return {
        name + end: float(f"{value:.4g}")
        for name, pair in pairs.items()
        for end, value in zip(("", "_err"), pair, strict=True)
    }


def vista(folder: Path) -> dict[str, Any]:
    estimator = shearscore.load("lsst-field")
    images = {n: shearscore.read_observation(folder / f"frame_{n}.fits") for n in FRAMES}
    for image in images.values():
        image.psf = shearscore.fit_psf(image)
    sets = [*((n,) for n in FRAMES), FRAMES[:2], FRAMES[2:], FRAMES]
    catalogs = {each: estimator.detect([images[n] for n in each], seed=sum(each)) for each in sets}
    densities = {each: n_eff(catalog) for each, catalog in catalogs.items()}
    best = max((densities[(n,)] for n in FRAMES), key=lambda samples: samples[0])
    frames = {
        ", ".join(map(str, each)): rounded({"n_eff": samples, "ratio": samples / best})
        | {"doubts": stored_doubts(catalogs[each])}
        for each, samples in densities.items()
    }
    halves = FRAMES[:2], FRAMES[2:]
    figures = shear_difference(*(catalogs[each] for each in halves))
    figures |= scatter(*([images[n] for n in each] for each in halves))
    return {"frames": frames, "halves": figures}


def euclid(path: Path) -> dict[str, Any]:
    image = shearscore.read_observation(path, band="VIS")
    catalog = shearscore.load("lsst-field").detect(image, noise_from_sky=True)
    return {
        "sources": len(catalog),
        "measured": int(np.count_nonzero(catalog["flags"] == 0)),
        "out_of_range": int(np.count_nonzero(catalog["flags"] & Flag.OUT_OF_RANGE)),
        "psf_fwhm": round(float(catalog["psf_fwhm"][0]), 3),
        "smoothing": round(catalog.meta["smoothing"], 3),
        "doubts": len(stored_doubts(catalog)),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("output", type=Path)
    given = parser.parse_args(arguments)
    with unremarked():
        in_space = {name: euclid(given.images / "space" / f"{name}.fits") for name in EUCLID}
        results = {"euclid": in_space, **vista(given.images / "vista")}
    print(*(f"{name}: {each}" for name, each in results.items()), sep="\n")
    given.output.mkdir(parents=True, exist_ok=True)
    write_result(given.output, "real_exposures", results)


if __name__ == "__main__":
    main()
