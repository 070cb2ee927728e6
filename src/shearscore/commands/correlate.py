"""``shearscore correlate``."""

from argparse import Namespace
from importlib.metadata import version
from typing import Any

import numpy as np

from shearscore.catalog.columns import FORMAT, FORMAT_KEY
from shearscore.catalog.doubts import as_meta, in_meta
from shearscore.commands.selection_flags import chosen, redshifts
from shearscore.errors import InputError, note
from shearscore.files import atomic, check_output
from shearscore.infer.export import choose_positions
from shearscore.infer.selection import Chosen
from shearscore.infer.two_point.correlations import Correlations, correlate
from shearscore.infer.two_point.pairs import Separations
from shearscore.io.tables import sacc_file
from shearscore.report.correlations import plot_correlations

PICTURES = (".png", ".pdf", ".svg")


def run(given: Namespace) -> None:
    check_output(given.output, given.catalog, given.redshifts)
    plot = given.plot or given.output.with_suffix(".png")
    check_output(plot, given.output, given.catalog, given.redshifts)
    if plot.suffix.lower() not in PICTURES:
        raise InputError(f"the plot {plot} names no format; end it in .png, .pdf or .svg")
    separations = Separations.checked(*given.theta) if given.theta else None
    rows = chosen(given)
    positions = choose_positions(rows.catalog, given.ra_dec, given.xy)
    if (n_of_z := redshifts(given, rows)) is None:
        note("the tracers have no n(z), which a fit needs; give a reference sample, by --redshifts")
    options = (given.patches, given.flip_g2, given.pixel_scale, not given.quiet)
    found = correlate(rows, positions, given.output.parent, separations, *options)

    least, most = np.broadcast_to(found.edges[:, None], found.xi.shape)
    tags = {"theta": found.theta, "theta_min": least, "theta_max": most, "npair": found.counts}
    doubts = found.doubts + ([] if n_of_z is None else in_meta(n_of_z.meta))
    meta = _meta(found, rows) | as_meta(doubts)
    sacc_file.write(given.output, found.pairs, found.xi, found.covariance, tags, n_of_z, meta)
    with atomic(plot) as scratch:
        plot_correlations(found).savefig(scratch, format=plot.suffix[1:].lower(), dpi=110)
    _print(found)
    print(f"wrote {given.output} and {plot}")


def _meta(found: Correlations, rows: Chosen) -> dict[str, Any]:
    meta = {FORMAT_KEY: FORMAT, "version": version("shearscore"), "theta_unit": "arcmin"}
    meta |= {"patches": found.patches, "b_modes_p": found.b_modes.chance}
    return meta | {f"source_{i}": name for i, name in enumerate(rows.bin_names)}


def _print(found: Correlations) -> None:
    print(
        f"xi+ and xi- of {len(found.pairs)} pairs of bins, at {found.xi.shape[2]} separations from "
        f"{found.edges.min():.3g} to {found.edges.max():.3g} arcmin, with a jackknife of "
        f"{found.patches} patches"
    )
    print("the mean xi+ is {:.2g} +- {:.2g}".format(*found.mean_xi_plus))
    print(found.b_modes)
    for term in found.psf_terms:
        print(f"the PSF's share of xi+, by {term.described(*found.mean_xi_plus)}")
    if not found.psf_terms:
        print(
            "the PSF's share of xi+ is unknown, since the catalogue has neither a PSF whose "
            "ellipticity varies nor the residuals of stars"
        )
