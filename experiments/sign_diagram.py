"""Draw docs/figures/signs.png: round galaxies, as GalSim shears them."""

from collections.abc import Callable
from pathlib import Path

import galsim
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

PATH = Path(__file__).resolve().parents[1] / "docs/figures/signs.png"
SHEAR, SIDE = 0.4, 200
RING = 62 * np.exp(2j * np.pi * np.arange(8) / 8)
"""x + i y of the galaxies about a centre, in pixels."""
PANELS: dict[str, Callable[[float], complex]] = {
    "g1 > 0": lambda phi: 1,
    "g2 > 0": lambda phi: 1j,
    "tangential > 0": lambda phi: -np.exp(2j * phi),
    "cross > 0": lambda phi: -1j * np.exp(2j * phi),
}
"""The direction of g1 + i g2, at the angle phi from the x axis."""


def galaxy(panel: str, place: complex) -> galsim.GSObject:
    g = SHEAR * complex(PANELS[panel](float(np.angle(place))))
    return galsim.Gaussian(sigma=6).shear(g1=g.real, g2=g.imag)


def picture(panel: str) -> NDArray:
    ring = galsim.Add([galaxy(panel, each).shift(each.real, each.imag) for each in RING])
    return ring.drawImage(nx=SIDE, ny=SIDE, scale=1, method="no_pixel").array


def main() -> None:
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(PANELS)), PANELS, strict=True):
        axes.imshow(picture(panel), origin="lower", cmap="Blues")
        axes.set(title=panel, xticks=[], yticks=[], xlabel="x, or west →", ylabel="y, or north →")
    for axes in figure.axes[2:]:
        axes.plot(SIDE / 2, SIDE / 2, "k+")
    figure.savefig(PATH, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()
