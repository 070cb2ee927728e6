"""Calibrated shear estimates with positions and weights, as TreeCorr reads them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from astropy.table import Table

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import FORMAT, FORMAT_KEY, FRAME_KEY, Names, meta_value
from shearscore.catalog.coordinates import (
    PixelColumns,
    SkyColumns,
    check_filled,
    find_positions,
    on_sky,
)
from shearscore.catalog.entries import numbers
from shearscore.catalog.layout import Layout
from shearscore.catalog.reader import RowReader
from shearscore.conventions import SIGNS
from shearscore.errors import InputError, note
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
    Flat positions keep their own unit and origin.
    """
    positions = _positions(catalog, sky, flat)
    is_sky = isinstance(positions, SkyColumns)
    names = ("ra", "dec") if is_sky else ("x", "y")
    inverse = np.linalg.inv(solve(catalog, layout).response) * [[1], [-1 if flip_g2 else 1]]
    meta = {FORMAT_KEY: FORMAT, "signs": SIGNS["sky" if is_sky else "pixels"]}
    read = RowReader(layout)
    for chunk in catalog.chunks():
        if isinstance(positions, SkyColumns):
            places = positions.read(chunk, read.seen)
        else:
            places = np.stack([numbers(chunk, name, read.seen) for name in positions.names])
        usable = read(chunk)
        places = places[:, usable.where]
        if len(bad := np.flatnonzero(~(on_sky(places) if is_sky else np.isfinite(places).all(0)))):
            first, second = places[:, bad[0]]
            raise InputError(
                f"row {usable.numbers[bad[0]]} lies at ({first:g}, {second:g}), which is no "
                "position; correct or flag it"
            )
        weight, (weighted_shape, _) = usable.rows.weight.mean(0), usable.rows.weighted()
        shear = weighted_shape @ inverse.T / np.where(weight > 0, weight, 1)[:, None]
        yield Table([*places, *shear.T, weight], names=(*names, "g1", "g2", "w"), meta=meta)


def _positions(
    catalog: Catalog, sky: Sequence[str] | None, flat: Sequence[str] | None
) -> SkyColumns | PixelColumns:
    """The columns that the user named, or else those in the frame of the shapes."""
    head = catalog.head()
    frame = meta_value(head.meta, FRAME_KEY)
    chosen: SkyColumns | PixelColumns | None
    if named := sky or flat:
        first, second = map(Names(head.colnames).require, named)
        check_filled(catalog, (first, second))
        chosen = (
            SkyColumns.named(catalog, (first, second)) if sky else PixelColumns((first, second))
        )
    else:
        found = find_positions(catalog, "Name two columns with --ra-dec or --xy")
        chosen = (found.pixels or found.sky) if frame == "pixels" else (found.sky or found.pixels)
    assert chosen is not None

    both, is_sky = " and ".join(chosen.names), isinstance(chosen, SkyColumns)
    if frame == ("pixels" if is_sky else "sky"):
        raise InputError(
            f"the shapes are in the frame of the {frame}, and {both} are not; give "
            + ("--xy, or measure again with a WCS" if is_sky else "--ra-dec")
        )
    if isinstance(chosen, SkyColumns) and frame != "sky":
        if chosen.frame != "icrs":
            if not named:
                raise InputError(
                    f"{both} are not ICRS, and the catalogue does not state which north its shapes "
                    f"refer to; if it is theirs, give --ra-dec {' '.join(chosen.names)}"
                )
            note(
                f"{both} are not ICRS, and stay in their frame, as the shapes are taken to be in it"
            )
            chosen = replace(chosen, frame="icrs")
        note(
            "the catalogue does not state its frame, so its first axis is taken to point west and "
            "its second north, as in GalSim; if the first points east, add --flip-g2"
        )
    return chosen
