"""The arguments of the commands that measure images."""

from argparse import ArgumentParser, ArgumentTypeError
from typing import Any

from shearscore.commands.arguments.common import add_output, add_strict, allow_negative_values, path

SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def measure(command: ArgumentParser) -> None:
    add = command.add_argument
    add("stamps", help="or one image: FITS, HDF5, .npy or .npz; 'FILE[NAME]' chooses an array")
    add(
        "--psf",
        metavar="FILE",
        help="one image, one for each stamp, cells, PSFEx or Piff; default: found with the image",
    )
    add_output(command)
    add(
        "--positions",
        type=path,
        metavar="TABLE",
        help="where to cut stamps from one image, or one row for each stamp; its columns are kept",
    )
    add("--table", metavar="NAME", help="the positions' FITS extension or HDF5 path")
    add(
        "--origin",
        choices=("image", "parent"),
        help="whose corner x and y count from, in an image that was cut from another",
    )
    add("--stamp-size", type=int, metavar="PIXELS", help='of the cut-outs; default: 12.8"')
    add("--shard", type=_shard, metavar="I/N", help="measure only part I of N, counted from 0")
    add_image_flags(command)


def detect(command: ArgumentParser) -> None:
    add = command.add_argument
    add("images", nargs="+", metavar="IMAGE", help="several are bands on one grid of pixels")
    add(
        "--psf",
        metavar="FILE",
        help="an image, cells, PSFEx, Piff, or 'stars' to fit it; default: found, or else fitted",
        **SEVERAL,
    )
    add_output(command)
    add(
        "--write-mask", type=path, metavar="FILE", help="with the defects that are found", **SEVERAL
    )
    _add_field_flags(command, **SEVERAL)
    command.epilog = "Flags that take several values take one for each image, in their order."


def psf(command: ArgumentParser) -> None:
    add = command.add_argument
    add("image", help="FITS, HDF5, .npy or .npz; 'FILE[NAME]' chooses an array")
    add("-o", "--output", type=path, required=True, metavar="PSF.fits", help="--psf reads it back")
    add("--write-mask", type=path, metavar="FILE", help="with the defects that are found")
    add_strict(command)
    _add_reading_flags(command)
    command.set_defaults(frame="pixels", psf_sampling=None, psf_pixel=None, estimator=None)


def survey(command: ArgumentParser) -> None:
    add = command.add_argument
    add("manifest", type=path, help="a table with columns image, psf, mask, weight, band, set ...")
    add("--table", metavar="NAME", help="its FITS extension or HDF5 path")
    add("-o", "--output", type=path, required=True, metavar="FOLDER", help="give it again to go on")
    where = command.add_mutually_exclusive_group().add_argument
    where("--workers", type=_count, metavar="N", help="default: one a core, or one for a GPU")
    where("--scheduler", metavar="ADDRESS", help="join this Dask cluster, as in tcp://HOST:8786")
    add("--psf", metavar="FILE", help="or 'stars'; default: found with each image, or else fitted")
    _add_field_flags(command)
    command.epilog = "Flags that describe an image serve the rows that leave that column empty."


def _add_field_flags(command: ArgumentParser, **each: Any) -> None:
    command.add_argument(
        "--noise-from-sky", action="store_true", help="estimate the noise, even if it is stated"
    )
    command.add_argument(
        "--smoothing",
        type=float,
        metavar="ARCSEC",
        help="of the Gaussian that replaces the PSF; default: from the PSF, pixels and depth",
    )
    command.add_argument(
        "--aperture",
        type=float,
        metavar="ARCSEC",
        help="the sigma of the fluxes' Gaussian weight; default: 1.41 times the smoothing",
    )
    add_image_flags(command, "lsst-field", None, **each)
    add = command.add_argument_group(
        "a PSF that depends on colour",
        "By default it is corrected for if the stars plainly show it.",
    ).add_argument
    add("--psf-colour", metavar="BAND-BAND", help="the colour, as in r-i, or none")
    add(
        "--psf-colour-slope",
        type=float,
        nargs="+",
        metavar="SLOPE",
        help="of its size, as a share, or of its size, g1 and g2, per magnitude; default: fitted",
    )
    add(
        "--psf-colour-reference",
        type=float,
        metavar="MAG",
        help="the colour for which the model holds; default: the stars' mean",
    )
    allow_negative_values(command)


def add_image_flags(
    command: ArgumentParser, estimator: str = "lsst-i", seed: int | None = 0, **each: Any
) -> None:
    """All that describes an image and how to measure it, but ``--psf``. ``each`` goes to the flags
    that can differ between bands."""
    add = command.add_argument
    add(
        "--estimator",
        default=estimator,
        metavar="NAME_OR_PATH",
        help="lsst-i, lsst-field, lsst-field-dense, fpfs, fpfs-field or a file; "
        "default: %(default)s",
    )
    add(
        "--frame",
        choices=("sky", "pixels"),
        help="the shapes' axes; default: sky if there is a WCS",
    )
    by_default = "drawn from the image" if seed is None else seed
    add("--seed", type=int, default=seed, help=f"of the noise correction; default: {by_default}")
    add("--extrapolate", action="store_true", help="measure outside the estimator's trained range")
    add("--device", default="cpu", help="cpu, cuda or cuda:N; default: %(default)s")
    add("--quiet", action="store_true", help="show no progress")
    add_strict(command)
    _add_reading_flags(command, **each)

    add = command.add_argument_group("a PSF on other pixels").add_argument
    add("--psf-sampling", type=float, metavar="STEP", help="between its samples, in image pixels")
    add("--psf-pixel", choices=("image", "own", "none"), help="the pixel response that it holds")


def _add_reading_flags(command: ArgumentParser, **each: Any) -> None:
    add = command.add_argument_group("units and bands").add_argument
    add("--pixel-scale", type=float, metavar="S", help="in arcsec; default: from the header")
    add(
        "--zero-point", type=float, metavar="Z", help="default: from the header, or else 30", **each
    )
    add("--band", help="which plane of a cube of bands, by name or by number from 0")
    add("--bands", metavar="NAMES", help="of the planes, as in grizy, if the file names none")

    add = command.add_argument_group("defects, the sky and stars").add_argument
    add(
        "--no-find-defects",
        dest="find_defects",
        action="store_const",
        const=False,
        help="do not search a whole image for defects that its mask lacks, or for diffuse light",
    )
    add("--subtract-sky", action="store_true", help="estimate the sky, and subtract it")
    add(
        "--sky-box", type=float, metavar="ARCSEC", help="do that in boxes of this side; default: 32"
    )
    add("--saturation", type=float, metavar="LEVEL", help="default: the header's SATURATE", **each)
    add("--bright-stars", metavar="TABLE", help="to mask, with positions and a radius or a mag")
    add(
        "--stars",
        metavar="TABLE",
        help="their positions, to fit or check the PSF; 'none' checks nothing; default: found",
    )

    add = command.add_argument_group(
        "noise and masks", "Files are found with the image by default. 'none' uses none."
    ).add_argument
    add("--noise-sigma", type=float, metavar="S", help="per pixel; default: from the files", **each)
    add("--variance", metavar="FILE", help="of each pixel", **each)
    add("--weight", metavar="FILE", help="or its inverse", **each)
    add("--rms", metavar="FILE", help="or its square root", **each)
    add("--noise-image", metavar="FILE", help="pure noise, if it is correlated", **each)
    add("--noise-power", metavar="FILE", help="or its 2-D power spectrum", **each)
    add("--mask", metavar="FILE", help="shaped as the image", **each)
    add(
        "--bad-bits",
        metavar="BITS",
        help="names or values, as in BAD,SAT or 3 or ~DETECTED; default: all but harmless ones",
    )
    add(
        "--mask-planes",
        choices=("rubin", "des", "decam"),
        help="the bits' names, if the file gives none",
    )


def join(command: ArgumentParser) -> None:
    command.add_argument("shards", type=path, nargs="+", help="all of one run, in any order")
    add_output(command)


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is no count; give a whole number of at least 1")
    return int(text)


def _shard(text: str) -> tuple[int, int]:
    index, _, total = text.partition("/")
    if not (index.isdecimal() and total.isdecimal() and int(index) < int(total)):
        raise ArgumentTypeError(f"{text!r} is not a shard; those of 4 are 0/4, 1/4, 2/4 and 3/4")
    return int(index), int(total)


COMMANDS = (
    ("measure", "measure the galaxy at the centre of each stamp", measure),
    ("detect", "find and measure the sources of a whole image", detect),
    ("psf", "fit the PSF to an image's stars, and keep it", psf),
    ("survey", "detect in all the images of a survey, on many cores", survey),
    ("join", "join the shards of a measurement", join),
)
