"""The device that an estimator runs on, and how much work it is given at a time."""

import torch

from shearscore.errors import InputError

CPU_BATCH_PIXELS, DEVICE_BATCH_PIXELS = 2**19, 2**24
"""Of stamps. The first fits a CPU's cache. The second takes about 2 GB."""
CPU_GRAPH_PIXELS, BYTES_PER_GRAPH_PIXEL = 2**16, 15_000
"""View pixels that are differentiated at a time, and the activations that a large network keeps for
each."""
GRAPH_SHARE, ASSUMED_MEMORY = 0.3, 16 * 2**30
"""The share of a device's memory that those may take, and its size if it does not tell."""


def batch_pixels(device: torch.device) -> int:
    return CPU_BATCH_PIXELS if device.type == "cpu" else DEVICE_BATCH_PIXELS


def graph_pixels(device: torch.device) -> int:
    if device.type == "cpu":
        return CPU_GRAPH_PIXELS
    memory = ASSUMED_MEMORY
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    return int(GRAPH_SHARE * memory / BYTES_PER_GRAPH_PIXEL)


def usable_device(name: str | torch.device) -> torch.device:
    """The device, once it has been seen to hold a float64, which Apple's GPUs cannot."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"the device is {name!r}; give cpu, cuda or cuda:N") from None
    try:
        torch.ones(1, dtype=torch.float64).to(device).cpu()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        raise InputError(
            f"the device {device} cannot be used ({cause}); use cpu, or check the driver and that "
            f"torch {torch.__version__} was built for it"
        ) from None
    return device
