"""Remove the response of the pixel noise, which the tangents shear and gravity does not.

With z a fresh draw of the noise, an estimator is evaluated at J + eps z, along the tangent of
J - z / eps. The noise in those two is uncorrelated, so it is independent, and the mean response is
exact for any eps.
"""

from dataclasses import dataclass

from shearscore.calibrate.deconvolve import Prepared
from shearscore.errors import InputError, check_range

MIN_EPS = 0.01
"""Below this, z / eps swamps the response in float32."""


@dataclass(frozen=True)
class NoiseCorrection:
    eps: float  # 1 doubles the noise variance, as AnaCal does; 0 switches the correction off
    both_sides: bool  # average +z and -z, which a small eps needs to keep the response steady

    def __post_init__(self) -> None:
        if 0 < check_range("eps", self.eps, 0, 2) < MIN_EPS:
            raise InputError(
                f"eps is {self.eps!r}; give at least {MIN_EPS}, or 0 for no correction"
            )

    def sides(self, data: Prepared, draw: Prepared) -> list[Prepared]:
        """Where to evaluate an estimator, and along which tangents. ``draw`` is the prepared z."""
        if self.eps == 0:
            return [data]
        return [
            Prepared(
                data.pixels.add(draw.pixels, alpha=eps),
                data.tangents.add(draw.tangents, alpha=-1 / eps),
            )
            for eps in ((self.eps, -self.eps) if self.both_sides else (self.eps,))
        ]
