"""A device that holds its numbers on the CPU, is as strict as CUDA, and counts the copies to it."""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from shearscore.calibrate.deconvolve import _plan
from shearscore.measure.stamps.preparer import _operators

DEVICE, CPU = torch.device("meta"), torch.device("cpu")


class Held(torch.Tensor):
    is_meta = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        made = cls._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        torch._C._set_conj(made, held.is_conj())
        torch._C._set_neg(made, held.is_neg())
        made.held = held
        return made

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.held, spec)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise AssertionError(f"{function} is called outside the emulation")


class _Operations(TorchDispatchMode):
    def __init__(self, copies):
        super().__init__()
        self.copies = copies

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__.partition(".")[0]
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        held = {id(each.held): each for each in tensors if isinstance(each, Held)}
        plain = {id(each): each for each in tensors if not isinstance(each, Held)}
        on_device = kwargs["device"] == DEVICE if kwargs.get("device") else bool(held)
        if held and any(each.dim() for each in plain.values()):
            # CUDA copies indices over by itself.
            assert name in ("copy_", "index", "index_put", "index_put_"), (
                f"{function} mixes devices"
            )
            self.copies["to" if isinstance(args[0], Held) else "from"] += 1
        elif name == "_to_copy" and on_device != bool(held):
            self.copies["to" if on_device else "from"] += 1
        elif held and name in ("_local_scalar_dense", "nonzero"):
            self.copies["from"] += 1
        if kwargs.get("device"):
            kwargs["device"] = CPU
        args, kwargs = tree_map_only(Held, lambda each: each.held, (args, kwargs))
        given = held | plain
        return tree_map_only(
            torch.Tensor,
            lambda each: (
                given[id(each)] if id(each) in given else Held(each) if on_device else each
            ),
            function(*args, **kwargs),
        )


class _Literals(TorchFunctionMode):
    """torch drops the numbers of a tensor that is made from a list on the meta device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor:
            like, *args = args
            function, kwargs = torch.tensor, {"dtype": like.dtype, "device": like.device} | kwargs
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": CPU}).to(DEVICE)
        if function is torch.Tensor.__getitem__ and isinstance(args[0], Held):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            lists = (torch.tensor(each) if isinstance(each, list) else each for each in index)
            return function(args[0], tuple(lists))
        return function(*args, **kwargs)


@contextmanager
def emulated():
    """Gives the counts of copies "to" and "from" ``DEVICE``. It holds in this thread alone."""
    copies, threads = Counter(), torch.get_num_threads()
    torch.set_num_threads(1)
    _forget()
    try:
        with _Literals(), _Operations(copies):
            yield copies
    finally:
        torch.set_num_threads(threads)
        _forget()


def _forget():
    """Other tests use the meta device as it is, and must not share its cached tensors."""
    _plan.cache_clear()
    _operators.cache_clear()
