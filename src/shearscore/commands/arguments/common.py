"""Arguments that several commands take."""

from argparse import ArgumentParser
from pathlib import Path


def add_output(command: ArgumentParser) -> None:
    formats = ".fits, .parquet, .hdf5, .ecsv or .csv"
    command.add_argument("-o", "--output", type=path, required=True, help=formats)


def path(text: str) -> Path:
    return Path(text).expanduser()
