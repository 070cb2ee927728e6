"""Arguments that several commands take."""

import re
from argparse import ArgumentParser
from pathlib import Path


def add_output(command: ArgumentParser) -> None:
    formats = ".fits, .parquet, .hdf5, .ecsv or .csv"
    command.add_argument("-o", "--output", type=path, required=True, help=formats)


def add_strict(command: ArgumentParser) -> None:
    command.add_argument(
        "--strict", action="store_true", help="if there is a doubt, end with exit status 3"
    )


def allow_negative_values(command: ArgumentParser) -> None:
    """argparse would take -inf, -1e-3, -02:30:00 and -log10(flux) for options."""
    command._negative_number_matcher = re.compile(r"-(\.?\d|inf|\w*\()")


def path(text: str) -> Path:
    return Path(text).expanduser()
