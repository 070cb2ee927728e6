"""Functions of a float32 that compile to vector instructions, as the C library's do not."""

import numpy as np
from numpy import float32, int32
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray
from scipy import special

from shearscore.compiled.jit import helper

ZERO, HALF, ONE, TWO = map(float32, (0, 0.5, 1, 2))
LOG_2, MAX_EXPONENT = float32(np.log(2)), float32(80)
FRACTION_BITS, EXPONENT_BIAS, BITS_OF_ROOT_HALF = 23, 127, float32(0.5**0.5).view(int32)
OF_EXP = tuple(float32(1 / each) for each in (720, 120, 24, 6, 2, 1, 1))
OF_ATANH = tuple(float32(1 / each) for each in (9, 7, 5, 3, 1))
"""Taylor's coefficients, from the highest power down."""

SHIFT = float32(8)
ROOTS = np.sqrt(SHIFT), np.sqrt(SHIFT + 22 * LOG_2)
"""The range of r = sqrt(SHIFT - log(1 - x^2)), for |x| up to 1 - 2^-23."""
MIDDLE, HALF_WIDTH = float32((ROOTS[1] + ROOTS[0]) / 2), float32((ROOTS[1] - ROOTS[0]) / 2)


def _erfinv_over_x(t: NDArray) -> NDArray:
    """As a function of t = (r - MIDDLE) / HALF_WIDTH, in which it is nearly a straight line."""
    x = np.sqrt(-np.expm1(SHIFT - (MIDDLE + HALF_WIDTH * t) ** 2))
    return special.erfinv(x) / x


OF_ERFINV = Chebyshev.interpolate(_erfinv_over_x, 13).convert(kind=Polynomial).coef.astype(float32)
EVEN_POWERS, ODD_POWERS = tuple(OF_ERFINV[::2][::-1]), tuple(OF_ERFINV[1::2][::-1])


@helper
def exp(x: float32) -> float32:
    """2^n exp(r), with |r| < log(2) / 2."""
    x = MAX_EXPONENT if x > MAX_EXPONENT else -MAX_EXPONENT if x < -MAX_EXPONENT else x
    n = np.floor(x / LOG_2 + HALF)
    power_of_2 = int32((int32(n) + EXPONENT_BIAS) << FRACTION_BITS).view(float32)
    return power_of_2 * _polynomial(OF_EXP, x - n * LOG_2)


@helper
def log(x: float32) -> float32:
    """For x = 2^n m > 0, with m near 1: n log(2) + 2 atanh((m - 1) / (m + 1))."""
    bits = float32(x).view(int32)
    n = int32(int32(bits - BITS_OF_ROOT_HALF) >> FRACTION_BITS)
    m = int32(bits - (n << FRACTION_BITS)).view(float32)
    z = (m - ONE) / (m + ONE)
    not_finite = ZERO * x
    return float32(n) * LOG_2 + TWO * z * _polynomial(OF_ATANH, z * z) + not_finite


@helper
def erfinv(x: NDArray, out: NDArray) -> None:
    """Of a row of numbers. Two short loops overlap their steps better than one long one."""
    for i in range(len(out)):
        r = np.sqrt(SHIFT - log((ONE - x[i]) * (ONE + x[i])))
        out[i] = (r - MIDDLE) / HALF_WIDTH
    for i in range(len(out)):
        t = out[i]
        out[i] = x[i] * (_polynomial(EVEN_POWERS, t * t) + t * _polynomial(ODD_POWERS, t * t))


@helper
def _polynomial(coefficients: tuple, x: float32) -> float32:
    total = ZERO
    for coefficient in coefficients:
        total = total * x + coefficient
    return total
