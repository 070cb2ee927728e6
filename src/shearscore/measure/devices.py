"""The device that an estimator runs on."""

import torch

from shearscore.errors import InputError


def usable_device(name: str | torch.device) -> torch.device:
    """The device, once it has been seen to hold a number."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"the device is {name!r}; give cpu, cuda, cuda:N or mps") from None
    try:
        torch.ones(1).to(device).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        raise InputError(
            f"the device {device} cannot be used ({cause}); use cpu, or check the driver and that "
            f"torch {torch.__version__} was built for it"
        ) from None
    return device
