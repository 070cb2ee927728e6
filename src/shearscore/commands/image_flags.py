"""From the flags that describe an image to the keywords of ``read_observation``."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from shearscore.errors import InputError
from shearscore.files import check_output
from shearscore.io.images.files import split_name
from shearscore.io.images.options import FILES, TABLES, Options
from shearscore.io.images.siblings import with_siblings


def reading_keywords(given: Namespace) -> dict[str, Any]:
    """All but ``psf``, of which a command may take one for each image."""
    keywords = {
        each.name: getattr(given, each.name) for each in fields(Options) if each.name != "psf"
    }
    return keywords | {name: False for name in (*FILES, *TABLES) if keywords[name] == "none"}


def input_paths(given: Namespace, *names: str | None) -> list[Path]:
    """Every file that may be read, given these images and PSFs, so that none is overwritten."""
    named = (*names, given.estimator, *(getattr(given, key) for key in (*FILES, *TABLES)))
    return with_siblings([split_name(name)[0] for name in named if name])


def check_masks(masks: Sequence[Path], count: int, *others: Path) -> None:
    """Of the files that ``--write-mask`` names, for ``count`` images."""
    if masks and len(masks) != count:
        raise InputError(
            f"--write-mask has {len(masks)} names for {count} images; give one for each"
        )
    for number, path in enumerate(masks):
        check_fits_name(path)
        check_output(path, *masks[:number], *others)


def check_fits_name(path: Path) -> None:
    if path.suffix.lower() not in (".fits", ".fit", ".fts"):
        raise InputError(f"the output {path} is a FITS file; end its name in .fits")
