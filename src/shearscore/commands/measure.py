"""``shearscore measure``."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from astropy.table import Table

from shearscore.catalog.doubts import as_meta, in_meta, without_doubts
from shearscore.catalog.shards import SHARD_KEY, shard_rows
from shearscore.commands.image_flags import input_paths, reading_keywords
from shearscore.conventions import Flag
from shearscore.errors import InputError, note
from shearscore.estimators.storage import SHIPPED
from shearscore.files import check_output
from shearscore.images.stamp_set import StampSet
from shearscore.io.images.layers import Layers
from shearscore.io.images.observation import observation_of
from shearscore.io.images.options import Options
from shearscore.io.images.stamp_files import read_stamps
from shearscore.io.tables.files import check_name, open_catalog, write_catalog
from shearscore.measure.loading import load
from shearscore.measure.stamps.catalog import StampCatalog
from shearscore.measure.stamps.cutouts import cut_stamps
from shearscore.progress import progress_bar


def run(given: Namespace) -> None:
    inputs = input_paths(given, given.stamps, given.psf)
    check_output(given.output, given.positions, *inputs, *SHIPPED.values())
    if check_name(given.output) == "csv":
        if given.shard:
            raise InputError("CSV cannot record which shard it holds; end the output in .fits")
        note("CSV holds no metadata, so the catalogue will not record its estimator and frame")
    estimator, stamps = load(given.estimator, given.device), _stamps(given)
    catalog = StampCatalog(estimator, stamps, given.seed, given.extrapolate)
    if given.shard:
        catalog.meta[SHARD_KEY] = "{}/{}".format(*given.shard)
    rows = shard_rows(len(stamps.arrays), given.shard)
    with progress_bar("measure", len(rows), 0, "stamps", not given.quiet) as bar:
        _write(given.output, catalog.chunks(rows, bar.update))
    measured = catalog.flags[0]
    print(f"{len(rows)} stamps: {measured} measured, {len(rows) - measured} flagged")
    for flag in Flag:
        if count := catalog.count(flag):
            print(f"  {count} with flag {flag.value}, {flag.name}")
    print(f"wrote {given.output}")


def _write(path: Path, chunks: Iterator[Table]) -> None:
    """A file's metadata come first, so a doubt from a later chunk costs a second pass."""
    doubts: list[dict[str, str]] = []

    def watched() -> Iterator[Table]:
        for chunk in chunks:
            doubts.append(as_meta(in_meta(chunk.meta)))
            yield chunk

    write_catalog(path, watched())
    if doubts[-1] != doubts[0]:
        written = open_catalog(path)
        meta = without_doubts(written.head().meta) | doubts[-1]
        write_catalog(path, (Table(each, meta=meta, copy=False) for each in written.chunks()))


def _stamps(given: Namespace) -> StampSet:
    layers = Layers(given.stamps, Options(given.psf, **reading_keywords(given))).of_chosen_band()
    if given.table and not given.positions:
        raise InputError("--table chooses a table in the positions; add --positions, or drop it")
    table = open_catalog(given.positions, given.table) if given.positions else None
    if table and len(layers.image.shape) == 2:
        return cut_stamps(
            observation_of(layers), table, given.stamp_size, given.frame, given.origin
        )
    for flag, value in (("--stamp-size", given.stamp_size), ("--origin", given.origin)):
        if value is not None:
            raise InputError(f"{flag} is for cutting up one image; add --positions, or drop it")
    return read_stamps(layers, table)
