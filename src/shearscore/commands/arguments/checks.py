"""The arguments of the commands that check a measurement."""

from argparse import ArgumentParser

from shearscore.commands.arguments.common import path
from shearscore.commands.arguments.images import SEVERAL, add_image_flags


def validate(command: ArgumentParser) -> None:
    add = command.add_argument
    add("images", nargs="+", metavar="IMAGE", help="several are bands on one grid of pixels")
    add("--psf", metavar="FILE", help="as for detect; default: found with the image", **SEVERAL)
    add("--json", action="store_true", help="print JSON")
    budget = command.add_mutually_exclusive_group().add_argument
    budget("--seconds", type=float, default=60.0, metavar="S", help="to take; default: 60")
    budget(
        "--scenes", type=int, metavar="N", help="or run this many, which can be repeated exactly"
    )
    add("--cosmos", type=path, metavar="FILE", help="GalSim's COSMOS fits, as the galaxies")
    add("--noise-from-sky", action="store_true", help="estimate the noise, even if it is stated")
    add_image_flags(command, "lsst-field", 0, **SEVERAL)
    command.epilog = "Give the flags that you give to detect. --seed seeds the simulations too."


COMMANDS = (("validate", "find the bias on simulations of your own image", validate),)
