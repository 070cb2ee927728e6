import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from shearscore.measure.threads import in_threads


def blas_threads(_=None):
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("threads", [1, 2])
def test_blas_has_one_thread_during_the_work_and_gets_its_own_back(threads):
    torch.set_num_threads(threads)
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot be given two threads")
        assert list(in_threads(blas_threads, range(3))) == [{1}] * 3
        assert blas_threads() == {2}
