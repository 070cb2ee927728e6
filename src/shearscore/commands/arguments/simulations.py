"""The arguments of ``simulate``."""

from argparse import ArgumentParser
from typing import Any

from shearscore.commands.arguments.common import path

STAMPS, FIELD_SIDE, DITHER = 4000, 900, 2.0


def _value(metavar: str | tuple[str, ...], text: str, kind: Any = float, **more: Any) -> dict:
    return {"type": kind, "metavar": metavar, "help": text, **more}


def _switch(text: str) -> dict:
    return {"action": "store_true", "default": None, "help": text}


FIELD_FLAGS = {
    "--size": _value(
        "N", f"pixels along each side, or NX NY; default: {FIELD_SIDE}", int, nargs="+"
    ),
    "--cosmos": _value("FILE", "GalSim's COSMOS fits, in place of the built-in galaxies", path),
    "--magnitudes": _value(("BRIGHT", "FAINT"), "of galaxies, in i; default: 18.5 26.5", nargs=2),
    "--clustered": _value("SHARE", "of the galaxies that lie in clusters"),
    "--stars": _value("N", "to a square arcmin; the brightest saturate"),
    "--binaries": _value("SHARE", "of the stars that have a close companion"),
    "--bands": _value(
        "BAND", "of u g r i z y; default: i. Several get -BAND in their names", str, nargs="+"
    ),
    "--psf-ellipticity": _value(("G1", "G2"), "as a shear", nargs=2),
    "--diffraction": _value(
        ("OBSCURATION", "JITTER"), "an Airy PSF, blurred by this sigma in arcsec", nargs=2
    ),
    "--psf-variation": _value("SHARE", "by which the PSF's size varies; its shape does by a third"),
    "--psf-cells": _value("N", "vary it among N x N or NX NY cells, not smoothly", int, nargs="+"),
    "--brighter-fatter": _value("SHARE", "by which a star that just saturates is larger"),
    "--psf-colour-slope": _value("SHARE", "by which the PSF grows for a magnitude of r - i"),
    "--depth-ratio": _value("RATIO", "the largest noise level over the smallest"),
    "--noise-correlation": _value("R", "of pixels that share a side"),
    "--photon-noise": _switch("add the sources' own"),
    "--bad-columns": _value("SHARE", "of the pixels that they take"),
    "--cosmic-rays": _value("SHARE", "of the pixels that they take"),
    "--hot-pixels": _value("SHARE", "of the pixels that they take"),
    "--trails": _value("N", "of satellites, right across the image", int),
    "--defect-height": _value(
        "SIGMA", "of those four, of either sign; default: a range, and 3 for trails"
    ),
    "--bleeds": _switch("let saturated stars bleed along their columns"),
    "--wild-variance": _value("N", "squares of 3 x 3 pixels with a variance of 1e15", int),
    "--sky": _value("SIGMA", "a level that is left in"),
    "--diffuse-light": _value("SIGMA", "the mean and the rms of light that varies over arcminutes"),
    "--no-mask": _switch("write no mask of the defects"),
    "--halo-mass": _value("M200", "of an NFW halo at the centre, in solar masses / h"),
    "--halo-concentration": _value("C", "default: 4"),
    "--halo-redshift": _value("Z", "default: 0.3"),
    "--source-redshift": _value("Z", "of every galaxy behind the halo; default: 1"),
    "--power-spectrum": _value(
        "TABLE", "of a shear field: ell and C_ell, or the matter's k, z and P", path
    ),
    "--fast": _switch("draw galaxies from tables, not with GalSim"),
}
"""Each is None unless it is given."""
EXPOSURE_FLAGS = {
    "--exposures": _value("N", "of each band. Several get -1, -2 and so on in their names", int),
    "--dither": _value("ARCSEC", f"the most along each axis; default: {DITHER:g} for several"),
    "--wcs-shear": _value("G", "of each one's pixels, in a random direction"),
    "--rotate": _value("DEGREES", "from west towards north", nargs="+"),
    "--pixel-scale": _value("ARCSEC", "default: 0.2", nargs="+"),
    "--exposure-fwhm": _value("ARCSEC", "in place of --psf-fwhm", nargs="+"),
    "--exposure-noise": _value("S", "in place of --noise-sigma", nargs="+"),
}
"""Likewise."""


def simulate(command: ArgumentParser) -> None:
    add, default = command.add_argument, "default: %(default)s"
    add("-o", "--output", type=path, required=True, help="the FITS stamps or field to write")
    add("--psf", type=path, required=True, metavar="FILE", help="the FITS image to write")
    add("-n", "--number", type=int, default=STAMPS, help=f"of stamps; {default}")
    add("--g1", type=float, default=0.02, help=default)
    add("--g2", type=float, default=0.0, help=default)
    add("--noise-sigma", type=float, default=0.594, metavar="S", help=f"{default}, as LSST Y10")
    add("--psf-fwhm", type=float, default=0.8, metavar="ARCSEC", help=default)
    add("--seed", type=int, default=0, help=default)
    add("--quiet", action="store_true", help="show no progress")
    field = command.add_argument_group("a field")
    field.add_argument("--field", action="store_true", help="write a whole image, not stamps")
    for flag, settings in FIELD_FLAGS.items():
        field.add_argument(flag, **settings)
    exposures = command.add_argument_group(
        "a field's exposures", "The last four take one value for all, or one for each."
    )
    for flag, settings in EXPOSURE_FLAGS.items():
        exposures.add_argument(flag, **settings)


COMMANDS = (("simulate", "write stamps or a field, and a PSF, with a known shear", simulate),)
