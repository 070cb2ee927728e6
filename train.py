"""Simulate, train, calibrate and report. The same as ``shearscore train``; try ``--help``."""

import sys

from shearscore.cli import run

if __name__ == "__main__":
    run("train", sys.argv[1:])
