"""``FourierGrid.transform`` and ``Filter``. A stamp's Fourier modes are one real matrix, with rows
by cosine or sine and then ky, and columns by kx and then the real or imaginary part."""

import numpy as np
from numpy.typing import NDArray

from shearscore.compiled.elementary import erfinv
from shearscore.compiled.jit import helper, kernel
from shearscore.compiled.product import product
from shearscore.noise.correction import TO_UNIFORM

COSINE, SINE = REAL, IMAGINARY = range(2)


@kernel
def filtered_modes(
    images: NDArray, in_y: NDArray, in_x: NDArray, even: NDArray, odd: NDArray
) -> NDArray:
    """Of stamps (n, ny, nx).

    A cosine sees only the part of a stamp that is even about its middle, and a sine the odd part.
    So each stamp is folded into four quarters, which halves the products.

    Args:
        in_y, in_x: The waves on the first half of each axis: (2, K, half) and (2, half, K).
        even, odd: Those of ``Filter``: (1 or n, K, 2K).
    """
    (_, count, half_y), half_x, (_, ny, nx) = in_y.shape, in_x.shape[1], images.shape
    modes = np.empty((len(images), 2 * count, 2 * count), np.float32)
    quarters = np.empty((2, 2, half_y, half_x), np.float32)
    rows, plain = np.empty((count, half_x), np.float32), np.empty((2, 2, count, count), np.float32)
    line = np.empty(nx, np.float32)
    for stamp in range(len(images)):
        for y in range(half_y):
            for along_y in range(2):
                sign = np.float32(1 if along_y == COSINE else -1)
                for x in range(nx):
                    line[x] = images[stamp, y, x] + sign * images[stamp, ny - 1 - y, x]
                for x in range(half_x):
                    near, far = line[x], line[np.uintp(nx - 1 - x)]
                    quarters[along_y, REAL, y, x] = near + far
                    quarters[along_y, IMAGINARY, y, x] = near - far
        for along_y in range(2):
            for along_x in range(2):
                product(in_y[along_y], quarters[along_y, along_x], rows)
                product(rows, in_x[along_x], plain[along_y, along_x])
        _filter(plain, even[stamp % len(even)], odd[stamp % len(odd)], modes[stamp])
    return modes


@kernel
def filtered_noise(
    bits: NDArray, scale: NDArray, sigma: NDArray, even: NDArray, odd: NDArray
) -> NDArray:
    """``noise.correction.coloured``, in the memory of the random int32 ``bits``: (n, 2K, 2K).

    Args:
        scale, sigma: Of the normal draws: (2K, 2K) and (n,).
    """
    count, modes = len(scale) // 2, bits.view(np.float32)
    uniform, normal = np.empty(scale.size, np.float32), np.empty(scale.size, np.float32)
    white = np.empty((2, 2, count, count), np.float32)
    for stamp in range(len(bits)):
        given, level = bits[stamp].ravel(), sigma[stamp]
        for i in range(len(uniform)):
            uniform[i] = np.float32(given[i]) * np.float32(TO_UNIFORM)
        erfinv(uniform, normal)
        for along_y in range(2):
            drawn, factors = normal[along_y * 2 * count**2 :], scale[along_y * count :].ravel()
            real, imaginary = white[along_y, REAL].ravel(), white[along_y, IMAGINARY].ravel()
            for i in range(len(real)):
                real[i] = level * factors[2 * i] * drawn[2 * i]
                imaginary[i] = level * factors[2 * i + 1] * drawn[2 * i + 1]
        _filter(white, even[stamp % len(even)], odd[stamp % len(odd)], modes[stamp])
    return modes


@helper
def _filter(modes: NDArray, even: NDArray, odd: NDArray, out: NDArray) -> None:
    """cosine' = even cosine + odd sine, and sine' = even sine - odd cosine, as complex numbers.

    ``modes`` are (cosine or sine, real or imaginary, K, K).
    """
    e, o = even.ravel(), odd.ravel()
    for part in range(2):
        made, sign = out[part * len(even) :].ravel(), np.float32(1 if part == COSINE else -1)
        own_re, own_im = modes[part, REAL].ravel(), modes[part, IMAGINARY].ravel()
        other_re, other_im = modes[1 - part, REAL].ravel(), modes[1 - part, IMAGINARY].ravel()
        for i in range(len(own_re)):
            e_re, e_im, o_re, o_im = e[2 * i], e[2 * i + 1], sign * o[2 * i], sign * o[2 * i + 1]
            real = e_re * own_re[i] - e_im * own_im[i] + o_re * other_re[i] - o_im * other_im[i]
            imaginary = (
                e_re * own_im[i] + e_im * own_re[i] + o_re * other_im[i] + o_im * other_re[i]
            )
            made[2 * i], made[2 * i + 1] = real, imaginary
