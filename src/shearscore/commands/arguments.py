"""Every command's arguments. This imports nothing slow, so ``--help`` answers at once."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

HYDRA_COMMANDS = {
    "train": "simulate, train, calibrate and report; takes key=value overrides",
    "sweep": "search for the best score net with Optuna, and retrain it; takes the same",
}


def parser() -> ArgumentParser:
    main = ArgumentParser(
        prog="shearscore", description="Learned, analytically calibrated shear estimators."
    )
    commands = main.add_subparsers(dest="command", required=True)
    for name, summary, add_arguments in (
        ("measure", "measure the galaxy at the centre of each stamp", _measure),
        ("shear", "the mean shear of a catalogue", _shear),
        ("reweight", "lower the shape noise of a catalogue", _reweight),
        ("export", "write calibrated shears for TreeCorr", _export),
        ("join", "join the shards of a measurement", _join),
        ("simulate", "write stamps and a PSF with a known shear", _simulate),
        *((name, summary, None) for name, summary in HYDRA_COMMANDS.items()),
        ("dashboard", "save the dashboard to your W&B project", _dashboard),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if add_arguments:
            add_arguments(command)
    return main


def _measure(command: ArgumentParser) -> None:
    add = command.add_argument
    add("stamps", help="FITS, HDF5, .npy or .npz; 'FILE[NAME]' chooses among its arrays")
    add("--psf", required=True, metavar="FILE", help="one image, or one for each stamp")
    _output(command)
    add(
        "--estimator",
        default="lsst-i",
        metavar="NAME_OR_PATH",
        help="lsst-i (default), fpfs or a file",
    )
    add("--pixel-scale", type=float, metavar="S", help="in arcsec; default: from the header")
    add("--zero-point", type=float, metavar="Z", help="default: from the header, or else 30")
    add(
        "--noise-sigma",
        type=float,
        metavar="S",
        help="per pixel; default: from the header, or else the stamps' edges",
    )
    add("--noise-image", metavar="FILE", help="pure noise, if it is correlated")
    add("--noise-power", metavar="FILE", help="or its 2-D power spectrum")
    add("--mask", metavar="FILE", help="shaped as the stamps; a pixel that is not 0 is bad")
    add(
        "--positions",
        type=_path,
        metavar="TABLE",
        help="where to cut stamps from one image, or one row for each stamp; its columns are kept",
    )
    add("--stamp-size", type=int, metavar="PIXELS", help='of the cut-outs; default: 12.8"')
    add(
        "--frame",
        choices=("sky", "pixels"),
        help="the shapes' axes; default: sky if there is a WCS",
    )
    add("--shard", type=_shard, metavar="I/N", help="measure only part I of N, counted from 0")
    add("--seed", type=int, default=0, help="of the noise correction; default: 0")
    add("--extrapolate", action="store_true", help="measure outside the estimator's trained range")
    add("--quiet", action="store_true", help="show no progress")


def _join(command: ArgumentParser) -> None:
    command.add_argument("shards", type=_path, nargs="+", help="all of one run, in any order")
    _output(command)


def _simulate(command: ArgumentParser) -> None:
    add, default = command.add_argument, "default: %(default)s"
    add("-o", "--output", type=_path, required=True, help="the FITS cube of stamps to write")
    add("--psf", type=_path, required=True, metavar="FILE", help="the FITS image to write")
    add("-n", "--number", type=int, default=4000, help=default)
    add("--g1", type=float, default=0.02, help=default)
    add("--g2", type=float, default=0.0, help=default)
    add("--noise-sigma", type=float, default=0.594, metavar="S", help=f"{default}, as LSST Y10")
    add("--psf-fwhm", type=float, default=0.8, metavar="ARCSEC", help=default)
    add("--seed", type=int, default=0, help=default)
    add("--quiet", action="store_true", help="show no progress")


def _shear(command: ArgumentParser) -> None:
    _catalog(command)
    _cut(command)
    add = command.add_argument
    add(
        "--cubic",
        type=float,
        default=0.0,
        metavar="A",
        help="for a large shear: undo a bias of m = A |g|^2",
    )
    add(
        "--prior-sigma",
        type=float,
        metavar="S",
        help="also give the posterior, for a Gaussian prior this wide in each component",
    )
    add("--prior-mean", type=float, nargs=2, metavar=("G1", "G2"), help="default: 0 0")
    add("--json", action="store_true", help="print JSON")


def _reweight(command: ArgumentParser) -> None:
    _catalog(command)
    add = command.add_argument
    _output(command)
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
    add("--save", type=_path, metavar="FILE", help="also save the weighting, as JSON")
    add("--weighting", type=_path, metavar="FILE", help="apply a saved weighting, and fit none")
    add("--max-bias", type=float, metavar="M", help="basis: the largest forecast |m| at |g| = 0.02")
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


def _export(command: ArgumentParser) -> None:
    _catalog(command)
    _cut(command)
    command.add_argument("-o", "--output", type=_path, required=True, help=".fits or .parquet")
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


def _dashboard(command: ArgumentParser) -> None:
    command.add_argument("--entity", required=True, help="your W&B user or team")
    command.add_argument("--project", default="shearscore", help="default: %(default)s")


def _catalog(command: ArgumentParser) -> None:
    add = command.add_argument
    add("catalog", type=_path, help="FITS, Parquet, HDF5, ECSV or CSV")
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


def _cut(command: ArgumentParser) -> None:
    command.add_argument(
        "--min-snr", type=float, metavar="S", help="a smooth cut on snr, corrected for its response"
    )


def _output(command: ArgumentParser) -> None:
    formats = ".fits, .parquet, .hdf5, .ecsv or .csv"
    command.add_argument("-o", "--output", type=_path, required=True, help=formats)


def _shard(text: str) -> tuple[int, int]:
    index, _, total = text.partition("/")
    if not (index.isdecimal() and total.isdecimal() and int(index) < int(total)):
        raise ArgumentTypeError(f"{text!r} is not a shard; those of 4 are 0/4, 1/4, 2/4 and 3/4")
    return int(index), int(total)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _role(text: str) -> tuple[str, str]:
    role, equals, name = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} has no =; write it as e1=NAME")
    return role.strip().lower(), name
