"""TXPipe's ``binned_shear_catalog``, with an HDF5 group for each bin, and its ``tracer_metadata``.

The metadata give each bin's noise as sigma_e^2 / N_eff, with

    N_eff = (sum of w)^2 / (sum of w^2)        sigma_e^2 = (sum of w^2 |g - <g>|^2) / (2 sum of w^2)
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

import h5py
import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore import files
from shearscore.errors import InputError, note
from shearscore.io.tables.hdf5_table import storable

RENAMED = {"w": "weight"}
ADVICE = (
    "give it to TXPipe as binned_shear_catalog and as tracer_metadata. Set flip_g2 to False, and "
    "flip_g1 to False for TXTwoPoint and to True for the Fourier stages"
)


def write(
    path: Path,
    chunks: Iterable[Sequence[Table]],
    ranges: Sequence[tuple[float, float]],
    area: float | None,
) -> None:
    """Each chunk has a table of all its rows, and then one for each of the bins' ``ranges``.

    Without bins, the one bin is the whole. ``area`` is in square arcmin.
    """
    with files.atomic(path) as scratch, h5py.File(scratch, "w") as file:
        shear = file.create_group("shear")
        groups = [shear.create_group(f"bin_{each}") for each in ("all", *range(len(ranges)))]
        sums = np.zeros((len(groups), 8))
        for tables in chunks:
            sums += [_moments(table) for table in tables]
            for group, table in zip(groups, tables, strict=True):
                _append(group, table)
        whole, *bins = groups
        for group, (low, high) in zip(bins, ranges, strict=True):
            group.attrs.update(low=low, high=high)
        if not bins:
            shear["bin_0"] = whole
        # These are links, and take no room. TXPipe counts a catalogue's rows in shear/ra.
        for name, column in whole.items():
            shear[name] = column
        # As in TXPipe's own files, nbin counts the bin "all", and nbin_source does not.
        labels = [*range(max(len(bins), 1)), "all"]
        shear.attrs.update({f"bin_{i}": label for i, label in enumerate(labels)})
        shear.attrs.update(nbin=len(labels), nbin_source=len(labels) - 1, catalog_type="simple")
        shear.attrs.update(tables[0].meta)
        _write_tracers(file.create_group("tracers"), sums[1:] if bins else sums, area)


def _moments(table: Table) -> list[float]:
    w, g1, g2 = (np.asarray(table[name]) for name in ("w", "g1", "g2"))
    ww = w * w
    return [len(w), w.sum(), w @ g1, w @ g2, ww.sum(), ww @ g1, ww @ g2, ww @ (g1**2 + g2**2)]


def _write_tracers(group: h5py.Group, sums: NDArray, area: float | None) -> None:
    """``sums`` has the ``_moments`` of each bin."""
    count, w, wg1, wg2, ww, wwg1, wwg2, wwgg = sums.T
    g1, g2 = wg1 / w, wg2 / w
    scatter = wwgg - 2 * (g1 * wwg1 + g2 * wwg2) + (g1**2 + g2**2) * ww
    group.update(N_eff=w**2 / ww, sigma_e=np.sqrt(scatter.clip(0) / (2 * ww)))
    group.update(mean_e1=g1, mean_e2=g2, source_counts=count.astype(int))
    group.update(lens_counts=np.zeros(0, int), lens_density=np.zeros(0))
    group.attrs.update(nbin_source=len(w), nbin_lens=0)
    if area is None:
        note(
            "the catalogue states no area, which TXPipe needs; set the attribute area of the group "
            "tracers, in square degrees"
        )
    else:
        group.update(n_eff=w**2 / ww / area, source_density=count / area)
        group.attrs.update(area=area / 60**2)
    group.attrs.update(area_unit="deg^2", density_unit="arcmin^{-2}")


def _append(group: h5py.Group, table: Table) -> None:
    if RENAMED["w"] in table.colnames:
        raise InputError("the column weight cannot be kept, since TXPipe has its own; rename it")
    for name, column in storable(table).columns.items():
        if (name := RENAMED.get(name, name)) not in group:
            cell = column.shape[1:]
            group.create_dataset(
                name, (0, *cell), column.dtype, maxshape=(None, *cell), chunks=(4096, *cell)
            )
        dataset = group[name]
        dataset.resize(len(dataset) + len(column), 0)
        dataset[len(dataset) - len(column) :] = column
