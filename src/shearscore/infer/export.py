"""Calibrated shear estimates with positions and weights, as TreeCorr reads them."""

from collections.abc import Iterator, Sequence

import numpy as np
from astropy.table import Table

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import FORMAT, FORMAT_KEY, FRAME_KEY, Layout, Names
from shearscore.catalog.coordinates import FLAT, SKY, coordinate
from shearscore.catalog.rows import RowReader
from shearscore.conventions import SIGNS
from shearscore.errors import InputError, listed, note
from shearscore.infer.shear import solve


def for_treecorr(
    catalog: Catalog,
    layout: Layout,
    sky: Sequence[str] | None,
    flat: Sequence[str] | None,
    flip_g2: bool,
) -> Iterator[Table]:
    """Chunks with ra and dec in degrees, or x and y, then g1, g2 and w, for the usable rows.

    Every shape is divided by the catalogue's mean response, so the weighted mean of g is its shear.
    """
    head = catalog.head()
    kind, positions = _positions(head, sky, flat)
    inverse = np.linalg.inv(solve(catalog, layout).response) * [[1], [-1 if flip_g2 else 1]]
    meta = {FORMAT_KEY: FORMAT, "signs": SIGNS[kind]}
    read = RowReader(layout)
    for chunk in catalog.chunks():
        start = read.seen
        rows, usable = read(chunk)
        first, second = (coordinate(chunk, name, kind, start)[usable] for name in positions)
        if len(
            bad := np.flatnonzero(
                ~np.isfinite(first + second) | (kind == "sky") & (abs(second) > 90)
            )
        ):
            raise InputError(
                f"row {start + np.flatnonzero(usable)[bad[0]]} lies at ({first[bad[0]]:g}, "
                f"{second[bad[0]]:g}), which is no position; correct or flag it"
            )
        weight = rows.weight[..., 0].mean(0)
        shear = rows.weighted()[0] @ inverse.T / np.where(weight > 0, weight, 1)[:, None]
        names = (*(SKY if kind == "sky" else FLAT)[0], "g1", "g2", "w")
        yield Table([first, second, *shear.T, weight], names=names, meta=meta)


def _positions(
    head: Table, sky: Sequence[str] | None, flat: Sequence[str] | None
) -> tuple[str, list[str]]:
    names = Names(head.colnames)
    frame = next((v for k, v in head.meta.items() if str(k).lower() == FRAME_KEY), None)
    if not sky and not flat:
        sky, flat = (
            next((p for p in pairs if all(map(names.first, p))), None) for pairs in (SKY, FLAT)
        )
        if sky and flat and frame == "pixels":
            sky = None
    if not (chosen := sky or flat):
        raise InputError(
            f"the catalogue has no ra and dec, nor x and y; it has {listed(names.all)}. Name them "
            "with --ra-dec or --xy"
        )
    if frame == ("pixels" if sky else "sky"):
        raise InputError(
            f"the shapes are in the frame of the {frame}, and {' and '.join(chosen)} are not; give "
            + ("--xy, or measure again with a WCS" if sky else "--ra-dec")
        )
    if sky and frame is None:
        note(
            "the catalogue does not state its frame, so its first axis is taken to point west and "
            "its second north, as in GalSim; if the first points east, add --flip-g2"
        )
    return "sky" if sky else "pixels", list(map(names.require, chosen))
