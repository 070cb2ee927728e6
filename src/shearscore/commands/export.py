"""``shearscore export``."""

from argparse import Namespace

from shearscore.catalog.coordinates import SkyColumns
from shearscore.commands.selection_flags import chosen, redshifts
from shearscore.errors import InputError
from shearscore.files import check_output
from shearscore.infer.export import BIN_COLUMN, Export, choose_positions
from shearscore.infer.shear import stated_area
from shearscore.io.tables import txpipe
from shearscore.io.tables.files import SUFFIXES, write_catalog


def run(given: Namespace) -> None:
    of_redshifts = given.output.with_name(f"{given.output.stem}_nz.ecsv")
    check_output(given.output, given.catalog, given.redshifts)
    if given.redshifts or given.redshift_column:
        check_output(of_redshifts, given.catalog, given.redshifts)
    kind = SUFFIXES.get(given.output.suffix.lower())
    if kind not in ("fits", "parquet", "hdf5"):
        raise InputError(
            f"TreeCorr would not read {given.output}; end it in .fits or .parquet, or in .hdf5 for "
            "TXPipe's layout"
        )
    rows = chosen(given)
    positions = choose_positions(rows.catalog, given.ra_dec, given.xy)
    if kind == "hdf5" and not isinstance(positions, SkyColumns):
        raise InputError(
            f"TXPipe's layout needs ra and dec, and {' and '.join(positions.names)} are flat; end "
            "the output in .fits or .parquet, or measure with a WCS"
        )
    n_of_z = redshifts(given, rows)
    export = Export(rows, positions, given.flip_g2, given.exact, given.keep)
    arguments = {f"{name}_col": name for name in export.names}
    if given.exact:
        arguments |= {"q1_col": "q1", "q2_col": "q2"}
    if export.on_sky:
        arguments |= {"ra_units": "deg", "dec_units": "deg"}
    if kind == "hdf5":
        ranges = rows.bins.ranges if rows.bins else []
        txpipe.write(given.output, export.chunks(), ranges, stated_area(rows.catalog))
        arguments |= {"w_col": txpipe.RENAMED["w"], "ext": "/shear/bin_all", "file_type": "HDF"}
        print(txpipe.ADVICE)
    else:
        write_catalog(given.output, export.in_one_table())
        if rows.bins:
            print(f"the column {BIN_COLUMN} counts the bins from 0; correlate each by itself")
    if n_of_z is not None:
        write_catalog(of_redshifts, [n_of_z])
        print(f"wrote n(z) to {of_redshifts}")
    print(f"{export.signs}, as TreeCorr expects:")
    listed = ", ".join(f"{key}={value!r}" for key, value in arguments.items())
    print(f"treecorr.Catalog({str(given.output)!r}, {listed})")
