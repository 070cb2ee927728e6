"""Compiled code is kept where that can be, and works where it cannot."""

import errno

import numpy as np
import pytest
from numba.core import caching

from shearscore.compiled import jit
from shearscore.compiled.product import product


def test_with_nowhere_to_write(monkeypatch):
    def refuse(self):
        raise PermissionError

    def doubled(x):
        return 2 * x

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    compiled = jit.kernel(doubled)
    assert compiled(2) == 4 and compiled.stats.cache_path is None


def test_a_change_in_another_file_is_compiled_anew(monkeypatch):
    def kept_as(digest):
        monkeypatch.setattr(jit, "_digest", lambda: digest)
        return jit.kernel(lambda: 0)._cache._impl.filename_base

    assert kept_as("a") == kept_as("a") != kept_as("b")


@jit.kernel
def multiply(a, b, out):
    product(a, b, out)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_of_any_size_write_only_their_own_part(dtype):
    rng = np.random.default_rng(0)
    for rows, depth, columns in rng.integers(2, 40, (60, 3)):
        a, b, out = rng.standard_normal((3, 42, 42)).astype(dtype)
        expected = out.copy()
        expected[:rows, :columns] = a[:rows, :depth] @ b[:depth, :columns]
        multiply(a[:rows, :depth], b[:depth, :columns], out[:rows, :columns])
        np.testing.assert_allclose(out, expected, atol=1e-4)


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "full"), PermissionError(), EOFError()])
def test_with_a_cache_that_fails_once_it_is_used(fault, monkeypatch):
    def fail(*arguments):
        raise fault

    monkeypatch.setattr(caching.IndexDataCacheFile, "load", fail)
    monkeypatch.setattr(caching.IndexDataCacheFile, "save", fail)
    compiled = jit.kernel(lambda x: 2 * x)
    assert compiled(2) == 4 and compiled.stats.cache_path
