"""The kernels again as Numba loops, which measure on the CPU.

Each follows a torch function, which it names. That holds the equations, trains, and runs on other
devices, and the tests hold the two together. Here a stamp or a peak stays in the cache from its
pixels to its modes, and Python's lock is free meanwhile.
"""
