"""Search for the best score net with Optuna. The same as ``shearscore sweep``; try ``--help``."""

import sys

from shearscore.cli import run

if __name__ == "__main__":
    run("sweep", sys.argv[1:])
