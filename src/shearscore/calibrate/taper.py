"""The smooth end of the band of wavenumbers, and its share in the response to shear.

Tangents that treat the smoothing as a pure Gaussian leave out the edge of the band. High-order
modes of compact sources still have weight there, so under a sharp cut a star seems to respond to
shear. A taper T(k) has a derivative, which is carried exactly. With f the deconvolved sky and G a
Gaussian of width s, J = f G T responds to shear as in ``deconvolve``, plus

    dJ/dg1 += -(dxx - dyy) E,    dJ/dg2 += -2 dxy E,

where E = -f G T'(k) / k is the *edge* image.
"""

import math

from torch import Tensor

# Saved estimators depend on these constants.
TAPER_END, TAPER_WIDTH = 5.2, 1.0
"""In wavenumber times the estimator's smoothing."""
NYQUIST_SHARE = 0.9
"""Coarse pixels end the taper at this share of their Nyquist wavenumber, short of aliasing."""
SMOOTHING_PIXELS = TAPER_END / (NYQUIST_SHARE * math.pi)
"""The least smoothing, in pixels, at which they do not."""


def taper_end(smoothing: float, pixel_scale: float) -> float:
    return min(TAPER_END / smoothing, NYQUIST_SHARE * math.pi / pixel_scale)


def taper(k_squared: Tensor, smoothing: float, pixel_scale: float) -> tuple[Tensor, Tensor]:
    """T, and -T' / k."""
    k, width = k_squared.sqrt(), TAPER_WIDTH / smoothing
    phase = math.pi * ((taper_end(smoothing, pixel_scale) - k) / width).clamp(0, 1)
    fall = phase.sin() * (phase < math.pi) * math.pi / (2 * width)
    return (1 - phase.cos()) / 2, fall / k.clamp(min=1e-9)
