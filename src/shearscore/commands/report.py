"""``shearscore report``."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from astropy.coordinates import Angle

from shearscore.catalog.chunks import CHUNK_ROWS, Catalog
from shearscore.commands.selection_flags import chosen
from shearscore.errors import InputError, check_range
from shearscore.files import check_output, write_text
from shearscore.notes import collected_notes, show
from shearscore.report.catalog.findings import Request, examine
from shearscore.report.catalog.page import headline, remark, render_catalog_page
from shearscore.report.catalog.plane import MapPlane
from shearscore.report.catalog.source import ReportedCatalog


def run(given: Namespace) -> None:
    check_output(given.output, given.catalog, Path(given.image) if given.image else None)
    if given.output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the output {given.output} is a web page; end its name in .html")
    # They are kept for the page, and shown as well.
    with collected_notes(partial(show, "note"), partial(show, "doubt")) as notes:
        catalog, layout, select, _ = chosen(given)
        if catalog.length <= CHUNK_ROWS:  # it is passed over many times, so read it once
            catalog = Catalog.of(catalog.whole())
        plane = MapPlane.find(catalog, given.ra_dec, given.xy, given.flip_g2)
        request = _request(given, plane)
        cutout = None
        if given.image:  # whose readers take seconds to import
            from shearscore.report.catalog.cutout import Cutout

            cutout = Cutout.of(given.image, given.band, catalog, layout)
        findings = examine(ReportedCatalog(catalog, layout, select, plane), request)
    cuts = [*(given.where or ()), *([f"--min-snr {given.min_snr:g}"] if given.min_snr else [])]
    title = given.catalog.resolve().name
    page = render_catalog_page(title, findings, cutout, catalog.head().meta, cuts, notes)
    # A file's name need not be valid UTF-8.
    write_text(given.output, page.encode(errors="replace").decode())
    print(headline(findings)[1])
    for outcome in findings.outcomes:
        if (verdict := findings.verdict(outcome)) in ("failed", "unsettled"):
            print(f"  {verdict}: {outcome.title}, {remark(findings, outcome)}")
    print(f"wrote {given.output}")


def _request(given: Namespace, plane: MapPlane | None) -> Request:
    centre = None
    if given.centre or given.centre_xy:
        if not (plane and plane.aligned):
            raise InputError(
                "a profile needs positions in the frame of the shapes, and the catalogue has none; "
                "name them with --ra-dec or --xy, or give no centre"
            )
        if plane.is_sky != bool(given.centre):
            flag = "--centre RA DEC" if plane.is_sky else "--centre-xy X Y"
            frame = "sky" if plane.is_sky else "pixels"
            raise InputError(f"the shapes are in the frame of the {frame}; give {flag}")
        centre = _sky_place(*given.centre) if given.centre else given.centre_xy
        centre = [check_range("the centre", each) for each in centre]
    if given.radii:
        if centre is None:
            raise InputError("--radii is given without a centre; add --centre RA DEC")
        inner = check_range("the inner radius", given.radii[0], 0, above=True)
        check_range("the outer radius", given.radii[1], inner, above=True)
    for each in given.true_shear or ():
        check_range("--true-shear", each, -1, 1)
    return Request(centre, given.radii, given.true_shear)


def _sky_place(ra: str, dec: str) -> list[float]:
    """In degrees. A right ascension with colons is in hours."""
    try:
        place = [Angle(ra, "hourangle" if ":" in ra else "deg").deg, Angle(dec, "deg").deg]
    except (ValueError, TypeError):
        raise InputError(
            f"--centre is {ra!r} {dec!r}; give degrees, as in 150.1 -2.5, or as in "
            "10:00:24 -02:30:00"
        ) from None
    return [place[0], check_range("the centre's declination", float(place[1]), -90, 90)]
