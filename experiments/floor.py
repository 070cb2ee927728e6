"""The time that a task's Fourier transforms and matrix products would take by themselves."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

SIDE = 512
"""Of the product that shows the processor's best rate."""


class _Tally(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.transform_seconds, self.operations = 0.0, Counter[torch.dtype]()

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        start = time.perf_counter()
        result = function(*args, **(kwargs or {}))
        if function.__name__.startswith("_fft_"):
            self.transform_seconds += time.perf_counter() - start
        elif count := flop_registry.get(function.overloadpacket):
            self.operations[result.dtype] += count(*args, **(kwargs or {}), out_val=result)
        return result


def floor_seconds(task: Callable[[], Any]) -> float:
    """On one core: the FFTs as the task runs them, and its products at the rate of a large one.

    Compiled loops cannot be watched, so the products are counted on the plain torch path.
    """
    with _Tally() as compiled:
        task()
    with patch("shearscore.compiled.jit.enabled", return_value=False), _Tally() as plain:
        task()
    products = sum(count / _best_rate(kind) for kind, count in plain.operations.items())
    return compiled.transform_seconds + products


def _best_rate(kind: torch.dtype) -> float:
    """Operations a second."""
    matrix, times = torch.ones(SIDE, SIDE, dtype=kind), []
    for _ in range(10):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 2 * SIDE**3 / min(times)
