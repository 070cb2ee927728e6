"""``shearscore export``."""

from argparse import Namespace

from shearscore.commands.selection_flags import chosen
from shearscore.errors import InputError
from shearscore.files import check_output
from shearscore.infer.export import Export, choose_positions
from shearscore.io.tables import txpipe
from shearscore.io.tables.files import SUFFIXES, write_catalog


def run(given: Namespace) -> None:
    check_output(given.output, given.catalog)
    kind = SUFFIXES.get(given.output.suffix.lower())
    if kind not in ("fits", "parquet", "hdf5"):
        raise InputError(
            f"TreeCorr would not read {given.output}; end it in .fits or .parquet, or in .hdf5 for "
            "TXPipe's layout"
        )
    if given.bins and kind != "hdf5":
        raise InputError(
            f"{given.output} would hold one table, and --bins makes several; end it in .hdf5, or "
            "export each bin with --where"
        )
    catalog, layout, select, bins = chosen(given)
    positions = choose_positions(catalog, given.ra_dec, given.xy)
    export = Export(catalog, layout, positions, given.flip_g2, select, bins, given.exact)
    arguments = {f"{name}_col": name for name in export.names}
    if given.exact:
        arguments |= {"q1_col": "q1", "q2_col": "q2"}
    if export.on_sky:
        arguments |= {"ra_units": "deg", "dec_units": "deg"}
    if kind != "hdf5":
        write_catalog(given.output, (whole for whole, *_ in export.chunks()))
    elif export.on_sky:
        txpipe.write(given.output, export.chunks(), bins.ranges if bins else [])
        arguments |= {"w_col": txpipe.RENAMED["w"], "ext": "/shear/bin_all", "file_type": "HDF"}
        print("give it to TXPipe as binned_shear_catalog, with flip_g1 and flip_g2 set to False")
    else:
        raise InputError(
            f"TXPipe's layout needs ra and dec, and {' and '.join(positions.names)} are flat; end "
            "the output in .fits or .parquet, or measure with a WCS"
        )
    print(f"{export.signs}, as TreeCorr expects:")
    listed = ", ".join(f"{key}={value!r}" for key, value in arguments.items())
    print(f"treecorr.Catalog({str(given.output)!r}, {listed})")
