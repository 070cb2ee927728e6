"""Search for the best score net with Optuna. The same as ``shearscore sweep``; try ``--help``."""

import sys

try:
    from shearscore.cli import run
except ModuleNotFoundError:
    sys.exit("error: shearscore is not installed here; use `python3 bootstrap.py sweep`")

if __name__ == "__main__":
    run("sweep", sys.argv[1:])
