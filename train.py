"""Simulate, train, calibrate and report. The same as ``shearscore train``; try ``--help``."""

import sys

try:
    from shearscore.cli import run
except ModuleNotFoundError:
    sys.exit("error: shearscore is not installed here; use `python3 bootstrap.py train`")

if __name__ == "__main__":
    run("train", sys.argv[1:])
