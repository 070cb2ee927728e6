"""The arguments of the commands that check a measurement."""

from argparse import ArgumentParser
from typing import Any

from shearscore.commands.arguments.catalogs import _catalog, add_functions
from shearscore.commands.arguments.common import allow_negative_values, path
from shearscore.commands.arguments.images import SEVERAL, add_image_flags


def report(command: ArgumentParser) -> None:
    _catalog(command)
    add = command.add_argument
    add("-o", "--output", type=path, required=True, metavar="PAGE.html")
    add("--image", metavar="FILE", help="show the detections on the middle of this image")
    add("--band", help="which of its planes, if it is a cube of bands")
    add("--where", action="append", metavar="EXPRESSION", help="any cut, as for shear")
    add("--min-snr", type=float, metavar="S", help="a smooth cut on snr, as for shear")
    add_functions(command)
    pair: dict[str, Any] = {"type": float, "nargs": 2}
    add("--true-shear", metavar=("G1", "G2"), help="also test the mean against this", **pair)

    group = command.add_argument_group("a profile")
    centre = group.add_mutually_exclusive_group().add_argument
    centre("--centre", "--center", nargs=2, metavar=("RA", "DEC"), help="degrees, or h:m:s d:m:s")
    centre("--centre-xy", metavar=("X", "Y"), help="for shapes in the pixels' frame", **pair)
    group.add_argument("--radii", metavar=("INNER", "OUTER"), help="in arcmin", **pair)

    group = command.add_argument_group("positions, as for export")
    named = group.add_mutually_exclusive_group().add_argument
    named("--ra-dec", nargs=2, metavar=("RA", "DEC"), help="their columns")
    named("--xy", nargs=2, metavar=("X", "Y"), help="columns of flat coordinates")
    group.add_argument("--flip-g2", action="store_true", help="if the first axis points east")
    command.set_defaults(bins=None)
    allow_negative_values(command)


def validate(command: ArgumentParser) -> None:
    add = command.add_argument
    add("images", nargs="+", metavar="IMAGE", help="several are bands or exposures, as for detect")
    add("--psf", metavar="FILE", help="as for detect; default: found with the image", **SEVERAL)
    add("--json", action="store_true", help="print JSON")
    budget = command.add_mutually_exclusive_group().add_argument
    budget("--seconds", type=float, default=60.0, metavar="S", help="to take; default: 60")
    budget(
        "--scenes", type=int, metavar="N", help="or run this many, which can be repeated exactly"
    )
    add("--cosmos", type=path, metavar="FILE", help="GalSim's COSMOS fits, as the galaxies")
    add("--noise-from-sky", action="store_true", help="estimate the noise, even if it is stated")
    add("--smoothing", type=float, metavar="ARCSEC", help="as for detect")
    add_image_flags(command, "lsst-field", 0, **SEVERAL)
    command.epilog = "Give the flags that you give to detect. --seed seeds the simulations too."


COMMANDS = (
    ("report", "write a page of null tests and maps for a catalogue", report),
    ("validate", "find the bias on simulations of your own image", validate),
)
