"""Keep the calibration in true float32, whatever the caller has chosen for speed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off autocast and TF32, whose rounding of 1e-3 is as large as the bias allowed.

    cuDNN uses TF32 for convolutions unless told otherwise. This also works as a decorator.
    """
    backends: Any = torch.backends
    cuda, cudnn, mkldnn = backends.cuda, backends.cudnn, backends.mkldnn
    with ExitStack() as restore:
        if hasattr(cudnn, "conv"):
            for switch in (cuda.matmul, cudnn.conv, mkldnn.matmul, mkldnn.conv):
                restore.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switch.fp32_precision = "ieee"
        else:  # the switches of older torch, which newer torch refuses to mix with its own
            matmul = torch.get_float32_matmul_precision()
            restore.callback(torch.set_float32_matmul_precision, matmul)
            restore.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            torch.set_float32_matmul_precision("highest")
            cudnn.allow_tf32 = False
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            yield
