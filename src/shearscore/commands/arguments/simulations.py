"""The arguments of ``simulate``."""

from argparse import ArgumentParser

from shearscore.commands.arguments.common import path


def simulate(command: ArgumentParser) -> None:
    add, default = command.add_argument, "default: %(default)s"
    add("-o", "--output", type=path, required=True, help="the FITS cube of stamps to write")
    add("--psf", type=path, required=True, metavar="FILE", help="the FITS image to write")
    add("-n", "--number", type=int, default=4000, help=default)
    add("--g1", type=float, default=0.02, help=default)
    add("--g2", type=float, default=0.0, help=default)
    add("--noise-sigma", type=float, default=0.594, metavar="S", help=f"{default}, as LSST Y10")
    add("--psf-fwhm", type=float, default=0.8, metavar="ARCSEC", help=default)
    add("--seed", type=int, default=0, help=default)
    add("--quiet", action="store_true", help="show no progress")
