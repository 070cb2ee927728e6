"""Products and sums of small matrices.

At these sizes a call of BLAS spends as long on copying its arguments as on multiplying them, and
may start threads of its own.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import uintp
from numpy.typing import NDArray

from shearscore.compiled.jit import helper

TILE_ROWS, TILE_BYTES = 6, 64
"""A tile of the product that fits the processor's registers."""
DOUBLE_TILES = bool(binding.get_host_cpu_features().get("avx512f"))
"""Whether one of twice the width fits too."""
PADDED = TILE_BYTES // 4
"""The least columns at which a product of floats is fast. Doubles need half as many."""


@helper
def product(a: NDArray, b: NDArray, out: NDArray) -> None:
    """out = a @ b. It is fast if the rows of ``b`` and ``out`` are contiguous and ``PADDED``."""
    (rows, columns), depth, width = out.shape, len(b), TILE_BYTES // out.itemsize
    assert a.shape[0] == rows and a.shape[1] == depth and b.shape[1] == columns
    if columns >= width and b.strides[1] == out.itemsize and out.strides[1] == out.itemsize:
        for row in range(0, rows, TILE_ROWS):
            column = 0
            while DOUBLE_TILES and columns - column > width and columns >= 2 * width:
                _double_tile(a, b, out, row, min(column, columns - 2 * width))
                column += 2 * width
            while column < columns:
                _tile(a, b, out, row, min(column, columns - width))  # the last overlaps
                column += width
        return
    for row in range(rows):
        for column in range(columns):
            total = 0.0
            for k in range(depth):
                total += a[row, k] * b[k, column]
            out[row, column] = total


@helper
def mix(images: Any, weights: NDArray, number: int, y: int, x: int, out: NDArray) -> None:
    """out = the sum over i of weights[i] images[i][number], in the box that starts at (y, x).

    An image with a weight of 0 is not read.
    """
    rows, columns = out.shape
    _, ny, nx = images[0].shape
    assert min(x, y, nx - x - columns, ny - y - rows) >= 0
    total = out.reshape(-1)
    for i in range(len(total)):
        total[i] = 0
    for i in range(len(images)):
        weight, pixels = weights[i], images[i].reshape(-1)
        for row in range(rows if weight != 0 else 0):
            # Unsigned indices need no test for a negative one, and so compile to vectors.
            start, into = uintp((number * ny + y + row) * nx + x), uintp(row * columns)
            for column in range(uintp(columns)):
                total[into + column] += weight * pixels[start + column]


def _tile_of(size: int) -> Any:
    return intrinsic(lambda _, a, b, out, row, column: _tile_code(a, b, out, size))


def _tile_code(a: Any, b: Any, out: Any, size: int) -> Any:
    """The tile of a @ b that starts at (row, column), in vector instructions of ``size`` bytes.

    Rows past the last repeat the last.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds, (first_row, first_column) = signature.args, values[3:]
        arrays = [context.make_array(kinds[i])(context, builder, values[i]) for i in range(3)]
        width = 8 * size // out.dtype.bitwidth
        vector = ir.VectorType(context.get_value_type(out.dtype), width)
        zero, everywhere = vector([0] * width), ir.VectorType(ir.IntType(32), width)([0] * width)

        def element(which: int, *index: Any) -> Any:
            return cgutils.get_item_pointer(context, builder, kinds[which], arrays[which], index)

        def run(which: int, row: Any) -> Any:
            return builder.bitcast(element(which, row, first_column), vector.as_pointer())

        count, depth = cgutils.unpack_tuple(builder, arrays[0].shape)
        last = builder.sub(count, count.type(1))
        rows = [builder.add(first_row, count.type(i)) for i in range(TILE_ROWS)]
        rows = [builder.select(builder.icmp_signed("<", each, last), each, last) for each in rows]
        sums = [cgutils.alloca_once_value(builder, zero) for _ in rows]
        with cgutils.for_range(builder, depth) as k:
            of_b = builder.load(run(1, k.index), align=1)
            for each, total in zip(rows, sums, strict=True):
                of_a = builder.load(element(0, each, k.index))
                of_a = builder.insert_element(zero, of_a, ir.IntType(32)(0))
                of_a = builder.shuffle_vector(of_a, zero, everywhere)
                term = builder.fmul(of_a, of_b, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for each, total in zip(rows, sums, strict=True):
            builder.store(builder.load(total), run(2, each), align=1)

    if a.dtype == b.dtype == out.dtype:
        return types.void(a, b, out, types.intp, types.intp), emit
    return None


_tile, _double_tile = _tile_of(TILE_BYTES), _tile_of(2 * TILE_BYTES)
