"""The arguments of the commands that read a catalogue."""

import math
from argparse import ArgumentParser, ArgumentTypeError

from shearscore.commands.arguments.common import add_output, add_strict, allow_negative_values, path


def shear(command: ArgumentParser) -> None:
    _catalog(command)
    _cut(command)
    add = command.add_argument
    add(
        "--exact",
        action="store_true",
        help="right at any |g|, for galaxies and cuts that prefer no direction",
    )
    add(
        "--cubic",
        type=float,
        default=0.0,
        metavar="A",
        help="where --exact cannot serve: undo a bias of m = A |g|^2",
    )
    add(
        "--prior-sigma",
        type=float,
        metavar="S",
        help="also give the posterior, for a Gaussian prior this wide in each component",
    )
    add("--prior-mean", type=float, nargs=2, metavar=("G1", "G2"), help="default: 0 0")
    add("--json", action="store_true", help="print JSON")


def reweight(command: ArgumentParser) -> None:
    _catalog(command)
    add = command.add_argument
    add_output(command)
    add(
        "--method",
        choices=("iv", "jacobian", "flux", "full", "basis", "rdsm"),
        help="default: basis",
    )
    add(
        "--on",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="spin-0 columns, such as flux or size",
    )
    add("--save", type=path, metavar="FILE", help="also save the weighting, as JSON")
    add("--weighting", type=path, metavar="FILE", help="apply a saved weighting, and fit none")
    add(
        "--max-bias",
        type=_limit,
        metavar="M",
        help="basis: the most forecast |m| to add at |g| = 0.02, or none; default: 1.5e-3",
    )
    add(
        "--sigma",
        type=float,
        help="rdsm: its noise, in units of each input's scatter; default: 0.5",
    )
    add(
        "--variance",
        choices=("spline", "power"),
        help="closed forms: the fit of the shapes' variance; default: spline",
    )
    add(
        "--as-printed",
        action="store_true",
        help="closed forms: as the paper prints them, without the Jacobian",
    )
    add("--json", action="store_true", help="print the gain as JSON")


def export(command: ArgumentParser) -> None:
    _catalog(command)
    _cut(command)
    command.add_argument(
        "-o",
        "--output",
        type=path,
        required=True,
        help=".fits or .parquet; or .hdf5, for TXPipe's layout",
    )
    command.add_argument(
        "--keep",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="further columns to carry along; id always is",
    )
    command.add_argument(
        "--exact",
        action="store_true",
        help="for a tangential profile that is right at any |g|, under any cut",
    )
    _positions(command)
    _redshifts(command)


def correlate(command: ArgumentParser) -> None:
    _catalog(command)
    _cut(command)
    add = command.add_argument
    add("-o", "--output", type=path, required=True, metavar="XI.sacc", help="SACC, in FITS")
    add(
        "--theta",
        type=float,
        nargs=3,
        metavar=("MIN", "MAX", "N"),
        help="N logarithmic bins of separation, in arcmin; default: 8, to suit the survey's size",
    )
    add("--patches", type=int, metavar="N", help="of the jackknife; default: 50, or to suit")
    add("--plot", type=path, metavar="FILE", help="default: the output's name, with .png")
    add("--pixel-scale", type=float, metavar="S", help="of x and y, in arcsec; default: as stated")
    add("--quiet", action="store_true", help="show no progress")
    _positions(command)
    _redshifts(command)


def _redshifts(command: ArgumentParser) -> None:
    add = command.add_argument_group("each bin's n(z)").add_argument
    add(
        "--redshifts",
        type=path,
        metavar="TABLE",
        help="a reference sample: a catalogue with redshifts, or ra, dec and redshifts to match",
    )
    add(
        "--redshift-column",
        metavar="NAME",
        help="default: redshift, z_spec or z. Without --redshifts, it is the catalogue's own",
    )


def _positions(command: ArgumentParser) -> None:
    add = command.add_mutually_exclusive_group().add_argument
    add(
        "--ra-dec",
        nargs=2,
        metavar=("RA", "DEC"),
        help="columns in degrees, unless they state a unit",
    )
    add("--xy", nargs=2, metavar=("X", "Y"), help="columns of flat coordinates")
    command.add_argument(
        "--flip-g2", action="store_true", help="for shapes whose first axis points east"
    )


def _catalog(command: ArgumentParser) -> None:
    add = command.add_argument
    add("catalog", type=path, help="FITS, Parquet, HDF5, ECSV, CSV, VOTable or text")
    add("--table", metavar="NAME", help="the FITS extension or HDF5 path, if the file has several")
    add(
        "--column",
        type=_role,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="another name for e1, e2, de1_dg1 ... de2_dg2 or flags; may be repeated",
    )
    add(
        "--weight",
        type=lambda name: None if name == "none" else name,
        default="auto",
        metavar="COLUMN",
        help="or none; default: wsel, fpfs_w, weight or w, if there is one",
    )
    add_strict(command)


def _cut(command: ArgumentParser) -> None:
    command.add_argument(
        "--min-snr", type=float, metavar="S", help="a smooth cut on snr, corrected for its response"
    )
    command.add_argument(
        "--where",
        action="append",
        metavar="EXPRESSION",
        help="any cut, such as 'size > 0.05 and flux_r / flux_i < 0.8', corrected for its "
        "response; may be repeated",
    )
    command.add_argument(
        "--bins",
        nargs="+",
        metavar=("EXPRESSION", "EDGE"),
        help="bins of a column or expression: give their edges, or their number for equal counts",
    )
    add_functions(command)
    allow_negative_values(command)


def add_functions(command: ArgumentParser) -> None:
    command.add_argument(
        "--function",
        action="append",
        default=[],
        metavar="FILE.py:NAME",
        help="run this Python file, and let NAME stand for its function of the table in --where "
        "and --bins; may be repeated",
    )


def _limit(text: str) -> float:
    try:
        return math.inf if text.lower() == "none" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is no limit; give a number, or none") from None


def _role(text: str) -> tuple[str, str]:
    role, equals, name = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} has no =; write it as e1=NAME")
    return role.strip().lower(), name


COMMANDS = (
    ("shear", "the mean shear of a catalogue", shear),
    ("reweight", "lower the shape noise of a catalogue", reweight),
    ("export", "write calibrated shears for TreeCorr or TXPipe", export),
    ("correlate", "tomographic xi+ and xi-, with their covariance, as a SACC file", correlate),
)
