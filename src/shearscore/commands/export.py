"""``shearscore export``."""

from argparse import Namespace

from shearscore.catalog.layout import Layout
from shearscore.catalog.vectors import with_components
from shearscore.errors import InputError
from shearscore.files import check_output
from shearscore.infer.export import for_treecorr
from shearscore.io.tables.files import check_name, open_catalog, write_catalog


def run(given: Namespace) -> None:
    check_output(given.output, given.catalog)
    if check_name(given.output) not in ("fits", "parquet"):
        raise InputError(f"TreeCorr would not read {given.output}; end it in .fits or .parquet")
    catalog = with_components(open_catalog(given.catalog, given.table))
    layout = Layout.find(catalog.head(), dict(given.column), given.weight, min_snr=given.min_snr)
    write_catalog(
        given.output, for_treecorr(catalog, layout, given.ra_dec, given.xy, given.flip_g2)
    )
    head = open_catalog(given.output).head()
    arguments = [f"{name}_col={name!r}" for name in head.colnames]
    if "ra" in head.colnames:
        arguments += ["ra_units='deg'", "dec_units='deg'"]
    (signs,) = (value for key, value in head.meta.items() if key.lower() == "signs")
    print(f"{signs}, as TreeCorr expects:")
    print(f"treecorr.Catalog({str(given.output)!r}, {', '.join(arguments)})")
