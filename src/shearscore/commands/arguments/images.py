"""The arguments of the commands that measure images."""

from argparse import ArgumentParser, ArgumentTypeError

from shearscore.commands.arguments.common import add_output, path


def measure(command: ArgumentParser) -> None:
    add = command.add_argument
    add("stamps", help="FITS, HDF5, .npy or .npz; 'FILE[NAME]' chooses among its arrays")
    add("--psf", required=True, metavar="FILE", help="one image, or one for each stamp")
    add_output(command)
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
        type=path,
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


def join(command: ArgumentParser) -> None:
    command.add_argument("shards", type=path, nargs="+", help="all of one run, in any order")
    add_output(command)


def _shard(text: str) -> tuple[int, int]:
    index, _, total = text.partition("/")
    if not (index.isdecimal() and total.isdecimal() and int(index) < int(total)):
        raise ArgumentTypeError(f"{text!r} is not a shard; those of 4 are 0/4, 1/4, 2/4 and 3/4")
    return int(index), int(total)
