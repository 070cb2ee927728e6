"""Fit the colours of simulated fields to galaxies of LSST DESC's DC2, as RAIL distributes them.

python experiments/fit_colours.py dc2_colours.parquet -o colours.json

To ship the fit, copy it over src/shearscore/simulate/fields/colours.json.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyarrow import parquet

from shearscore import files
from shearscore.simulate.fields.colours import FILTERS, FITTED, PIVOT

CREDIT = "Fitted to galaxies of LSST DESC's DC2 simulation, from RAIL"
UNDETECTED = 99.0


def read_magnitudes(path: Path) -> NDArray:
    """(n, 6), of the galaxies that are detected in every filter. About 6% are not, in u."""
    table = parquet.read_table(path)
    magnitudes = np.stack([table[f"mag_{name}_lsst"].to_numpy() for name in FILTERS], 1)
    return magnitudes[(magnitudes < UNDETECTED).all(1)].astype(float)


def fit(magnitudes: NDArray) -> dict[str, Any]:
    """Each filter less i is a line in i, and the residuals share a covariance."""
    i = magnitudes[:, FILTERS.index("i")]
    colours = np.delete(magnitudes, FILTERS.index("i"), axis=1) - i[:, None]
    offset = i.clip(*FITTED) - PIVOT
    slope, mean = np.polyfit(offset, colours, 1)
    covariance = np.cov((colours - mean - np.outer(offset, slope)).T)
    numbers = {"mean": mean, "slope": slope, "covariance": covariance}
    return {"credit": CREDIT} | {name: each.round(4).tolist() for name, each in numbers.items()}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("colours", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, help="the fit, as JSON")
    given = parser.parse_args()
    model = fit(read_magnitudes(given.colours))
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in model.items())
    files.write_text(given.output, "{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
