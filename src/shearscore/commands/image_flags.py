"""From the flags that describe an image to the keywords of ``read_observation``."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from shearscore.io.images.files import split_name
from shearscore.io.images.options import FILES, Options
from shearscore.io.images.siblings import with_siblings


def reading_keywords(given: Namespace) -> dict[str, Any]:
    """All but ``psf``, of which a command may take one for each image."""
    keywords = {
        each.name: getattr(given, each.name) for each in fields(Options) if each.name != "psf"
    }
    return keywords | {name: False for name in FILES if keywords[name] == "none"}


def input_paths(given: Namespace, *names: str | None) -> list[Path]:
    """Every file that may be read, given these images and PSFs, so that none is overwritten."""
    named = (*names, given.estimator, *(getattr(given, key) for key in FILES))
    return with_siblings([split_name(name)[0] for name in named if name])
