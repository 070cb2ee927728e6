"""A cut on signal-to-noise as a smooth weight, since a sharp one has no response to correct for."""

from typing import Any

HALF_WIDTH = 0.2
"""The weight rises from 0 to 1 over this share of the threshold on each side of it."""


def cut_weight(snr: Any, min_snr: float) -> tuple[Any, Any]:
    """The weight of an array or a tensor of ratios, and its slope with the ratio."""
    width = 2 * HALF_WIDTH * min_snr
    t = ((snr - min_snr) / width + 0.5).clip(0, 1)
    return t * t * (3 - 2 * t), 6 * t * (1 - t) / width
