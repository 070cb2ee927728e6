"""One real KiDS field in g, r and i, each band measured by itself with the PSF of its own stars.

Lensing is the same in every band, and the PSFs are not. So in each third of the image, the same
galaxies must give the same shear. One PSF for the whole i image shows that this test can fail.

    python experiments/kids.py FOLDER_OF_THE_IMAGES OUTPUT_FOLDER
"""

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.table import Table
from differences import detect
from numpy.typing import NDArray
from provenance import write_result
from scipy.spatial import KDTree
from scipy.stats import chi2

import shearscore
from shearscore.catalog.columns import STAR_RESIDUAL_COLUMNS
from shearscore.catalog.doubts import stored_doubts
from shearscore.errors import unremarked

BANDS, SIDE, ONE_PSF = "gri", 2600, "i, with one PSF"
SAME_GALAXY = 2.5
"""In pixels."""
NEIGHBOURS, SHUFFLES = 4, 2000


def places(rows: Table) -> NDArray:
    return np.column_stack([rows["x"], rows["y"]])


def shear_and_shares(rows: Table) -> tuple[NDArray, NDArray]:
    """The mean shear g, and each row's share (e - R g) / sum(R) of its error."""
    e = np.column_stack([rows["e1"], rows["e2"]])
    response = np.column_stack([rows["de1_dg1"], rows["de2_dg2"]])
    g = e.sum(0) / response.sum(0)
    return g, (e - response * g) / response.sum(0)


def difference(first: Table, second: Table) -> dict[str, float]:
    """Of the shear in each third, over the galaxies that both bands have."""
    first, second = (each[(each["flags"] == 0) & ~each["is_star"]] for each in (first, second))
    distance, row = KDTree(places(second)).query(places(first))
    first, second = first[distance < SAME_GALAXY], second[row[distance < SAME_GALAXY]]
    values, errors = [], []
    for third in range(3):
        inside = first["x"] // (SIDE / 3) == third
        (ours, our_shares), (theirs, their_shares) = (
            shear_and_shares(each[inside]) for each in (first, second)
        )
        values += [*(ours - theirs)]
        errors += [*np.linalg.norm(our_shares - their_shares, axis=0)]
    pulls = np.divide(values, errors)
    worst = np.abs(pulls).argmax()
    return {
        "galaxies": len(first),
        "worst": values[worst],
        "worst_err": errors[worst],
        "chi2": pulls @ pulls,
        "p": chi2.sf(pulls @ pulls, len(pulls)),
    }


def pattern(catalog: Table) -> float:
    """The chance that neighbouring stars' held-out residuals would agree as well if shuffled."""
    stars = catalog[catalog["is_psf_star"]]
    residuals = np.column_stack([stars[name] for name in STAR_RESIDUAL_COLUMNS])
    # Ranks keep the few faintest stars from making up the whole sum.
    ranks = residuals.argsort(0).argsort(0) - (len(stars) - 1) / 2
    around = KDTree(places(stars)).query(places(stars), 1 + NEIGHBOURS)[1][:, 1:]

    def agreement(values: NDArray) -> float:
        return (values[:, None] * values[around]).sum()

    rng = np.random.default_rng(0)
    shuffled = [agreement(rng.permutation(ranks)) for _ in range(SHUFFLES)]
    return float(np.mean(np.array(shuffled) >= agreement(ranks)))


def summary(catalog: Table) -> dict[str, float]:
    shear, meta = shearscore.mean_shear(catalog), catalog.meta
    errors = np.sqrt(shear.cov.diagonal())
    return {
        "stars": meta["n_stars"],
        "pattern_p": pattern(catalog),
        "n_eff": shear.n_eff or 0,
        **{
            f"g{i + 1}{end}": each[i]
            for i in (0, 1)
            for end, each in (("", shear.g), ("_err", errors))
        },
        "m": meta["psf_m"],
        "m_err": meta["psf_m_err"],
        "doubts": len(stored_doubts(catalog)),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("output", type=Path)
    given = parser.parse_args(arguments)

    def read(band: str, psf: NDArray | None = None) -> shearscore.Observation:
        path = given.images / f"{band}.fits"
        return shearscore.read_observation(path, psf, pixel_scale=0.2, zero_point=0)

    with unremarked():
        images = {band: read(band) for band in BANDS}
        images[ONE_PSF] = read("i", shearscore.fit_psf(images["i"])(SIDE / 2, SIDE / 2))
        catalogs = {name: detect(each, 0, extrapolate=True) for name, each in images.items()}
        pairs = [*itertools.combinations(BANDS, 2), ("r", ONE_PSF)]
        results = {
            "bands": {name: summary(each) for name, each in catalogs.items()},
            "pairs": {f"{a} less {b}": difference(catalogs[a], catalogs[b]) for a, b in pairs},
        }
    for rows in results.values():
        for name, row in rows.items():
            rows[name] = {key: float(f"{value:.4g}") for key, value in row.items()}
            print(name, rows[name], *stored_doubts(catalogs.get(name, Table())), sep="\n  ")
    given.output.mkdir(parents=True, exist_ok=True)
    write_result(given.output, "kids", results)


if __name__ == "__main__":
    main()
