"""What the field's tools call their positions, in lower case and in the order of preference."""

Pair = tuple[str, str]

_CENTROIDS = ("", "win", "model", "psf", "peak")  # SExtractor's
FROM_ONE = (*((f"x{c}_image", f"y{c}_image") for c in _CENTROIDS), ("x_image_dbl", "y_image_dbl"))
"""SExtractor's columns count from 1, as FITS does."""
IN_PARENT = tuple(
    (f"{stem}_x", f"{stem}_y")
    for stem in ("slot_centroid", "base_sdsscentroid", "base_naivecentroid")
)
"""Rubin's columns count from the corner of the parent image, and not from that of a cut-out."""
IN_ARCSEC = (("x1_det", "x2_det"),)
"""AnaCal's columns are the pixel's place times the pixel scale."""
EXTENSION_COLUMN = "EXT_NUMBER"
"""SExtractor's, for the extension of the image in whose pixels a row lies."""
PHOTUTILS = (("xcentroid", "ycentroid"), ("x_centroid", "y_centroid"), ("x_fit", "y_fit"))
PIXEL_PAIRS = (("x", "y"), *FROM_ONE, *IN_PARENT, *PHOTUTILS, *IN_ARCSEC)

SKY_PAIRS: dict[Pair, str | None] = {
    ("ra", "dec"): None,
    ("coord_ra", "coord_dec"): "icrs",
    **{(f"alpha{c}_j2000", f"delta{c}_j2000"): "icrs" for c in _CENTROIDS},
    **{
        (f"{lead}ra{tail}", f"{lead}{dec}{tail}"): "icrs"
        for tail in ("j2000", "_j2000", "2000", "_icrs")
        for dec in ("dec", "de")
        for lead in ("", "_")  # VizieR's
    },
    ("ra", "de"): None,
    ("ra", "decl"): None,
    ("right_ascension", "declination"): None,
    ("sky_centroid.ra", "sky_centroid.dec"): None,
    **{(f"alpha{c}_sky", f"delta{c}_sky"): None for c in _CENTROIDS},
    **{(f"alpha{c}_b1950", f"delta{c}_b1950"): "fk4" for c in _CENTROIDS},
    **{(f"ra{t}", f"{dec}{t}"): "fk4" for t in ("b1950", "1950") for dec in ("dec", "de")},
    **dict.fromkeys(
        [("glon", "glat"), ("_glon", "_glat"), ("gal_l", "gal_b"), ("lii", "bii"), ("l", "b")],
        "galactic",
    ),
    **dict.fromkeys([("elon", "elat"), ("ecl_lon", "ecl_lat")], "barycentricmeanecliptic"),
}
"""With the frame that the names imply. None leaves it to the metadata. J2000 is taken as ICRS,
since today's catalogues are tied to that, and FK5 lies within 0.03" of it."""
