"""TXPipe's ``binned_shear_catalog``: calibrated shears, with an HDF5 group for each bin."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import h5py
from astropy.table import Table

from shearscore import files

RENAMED = {"w": "weight"}


def write(
    path: Path, chunks: Iterable[Sequence[Table]], ranges: Sequence[tuple[float, float]]
) -> None:
    """Each chunk has a table of all its rows, and then one for each of the bins' ``ranges``.

    Without bins, the one bin is the whole.
    """
    with files.atomic(path) as scratch, h5py.File(scratch, "w") as file:
        shear = file.create_group("shear")
        groups = [shear.create_group(f"bin_{each}") for each in ("all", *range(len(ranges)))]
        for tables in chunks:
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


def _append(group: h5py.Group, table: Table) -> None:
    for name, column in table.columns.items():
        if (name := RENAMED.get(name, name)) not in group:
            group.create_dataset(name, (0,), "f8", maxshape=(None,), chunks=(4096,))
        dataset = group[name]
        dataset.resize(len(dataset) + len(column), 0)
        dataset[len(dataset) - len(column) :] = column
